// An image as a probability density.
//
// In the box frame, columns run along +x and rows along +y.
#pragma once

#include "base/lazy.h"
#include "targets/grid_elements.h"
#include "targets/image/walk.h"

namespace sdot {

struct Extent {
  double left, right, bottom, top;
};

class Image final : public Target<2> {
 public:
  Image(const double* pixels, int height, int width, Extent extent, bool bilinear,
        std::array<bool, 2> periodic, ThreadPool& pool);
  Image(const Frame<2>& same, Grid grid);  // a coarser copy

  Cells<2> cells(std::vector<Site2> sites, const Cloud<2>& cloud, ThreadPool& pool) const override;
  Cells<2> refined_cells(const Solved<2>& coarse, std::vector<Site2> sites,
                         const std::vector<int>& kept, const Cloud<2>&,
                         ThreadPool& pool) const override;
  Cells<2> moved_cells(const LaguerreCells<2>* earlier, const std::vector<int>& now,
                       std::vector<Site2> sites, const Cloud<2>& cloud,
                       ThreadPool& pool) const override;
  Cells<2> fixed_cells(Cloud<2>& cloud, ThreadPool& pool) const override;

  const Target<3>* as_surface() const override;

  const Box2& box() const { return frame.box; }
  const Grid& grid() const { return grid_; }
  const Axis& axis(int k) const { return grid_.axes[k]; }
  const Tables& tables() const { return tables_; }
  const double* square_prefixes() const {
    return square_prefixes_.get([&] { return grid_.square_prefixes(); }).data();
  }
  Vec2 per_pixel() const { return tables_.per_pixel; }
  double pixel_sum() const { return grid_.total; }
  // At the corner of a patch: the top left, the top right, the bottom left or the bottom right.
  int pixel_at(int column, int row, int corner) const {
    return grid_.pixel_of(grid_.node_of({column, row, 0}, corner));
  }
  std::vector<Stretch<2>> stretches() const;  // in the order of an `Extent`

  Vec2 to_grid(Vec2 x) const {
    return {x.x * tables_.per_pixel.x + tables_.origin.x,
            x.y * tables_.per_pixel.y + tables_.origin.y};
  }
  Vec2 from_grid(Vec2 u) const {
    return {(u.x - tables_.origin.x) / tables_.per_pixel.x,
            (u.y - tables_.origin.y) / tables_.per_pixel.y};
  }

 private:
  static constexpr int shrink = 4;  // of each side, in a coarser copy

  std::unique_ptr<Target> make_coarser(ThreadPool& pool) const override;
  void point_to_tables();

  const Grid grid_;
  Tables tables_{};
  Lazy<std::unique_ptr<Target<3>>> surface_;
  Lazy<Values> square_prefixes_;
};

}  // namespace sdot
