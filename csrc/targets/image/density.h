// An image as a probability density.
//
// In the box frame, columns run along +x and rows along +y.
#pragma once

#include <cstddef>
#include <mutex>

#include "solve/cells.h"
#include "targets/axis.h"
#include "targets/image/walk.h"

namespace sdot {

struct Extent {
  double left, right, bottom, top;
};

class Density final : public Target<2> {
 public:
  Density(const double* pixels, int height, int width, Extent extent, bool bilinear,
          std::array<bool, 2> periodic, Team& team);
  Density(const Density&) = delete;

  std::unique_ptr<Cells<2>> cells(std::vector<Site2> sites, const Cloud<2>& cloud,
                                  Team& team) const override;
  std::unique_ptr<Cells<2>> cells_after(const Cells<2>& earlier, const std::vector<int>& now,
                                        std::vector<Site2> sites, const Cloud<2>& cloud,
                                        Team& team) const override;
  std::unique_ptr<Cells<2>> fixed_cells(Cloud<2>& cloud, Team& team) const override;

  // Itself, or a coarser copy in the same frame: enough for a rough solve with so many sites.
  const Density& enough_for(int sites, Team& team) const;

  const Box2& box() const { return frame.box; }
  const Axis& axis(int k) const { return axes_[k]; }
  const Tables& tables() const { return tables_; }
  const double* square_prefixes() const;  // ∫ x² ρ along each row, made when first needed
  Vec2 per_pixel() const { return tables_.per_pixel; }
  double pixel_sum() const { return pixel_sum_; }

  Vec2 to_grid(Vec2 x) const {
    return {x.x * tables_.per_pixel.x + tables_.origin.x,
            x.y * tables_.per_pixel.y + tables_.origin.y};
  }
  Vec2 from_grid(Vec2 u) const {
    return {(u.x - tables_.origin.x) / tables_.per_pixel.x,
            (u.y - tables_.origin.y) / tables_.per_pixel.y};
  }

 private:
  Density(const Density& fine, int shrink, Team& team);
  void fill_tables(const double* pixels, Team& team);

  std::array<Axis, 2> axes_;
  double pixel_sum_;
  Buffer<double> sums_, moment_prefixes_;
  Tables tables_{};  // points into those two
  mutable std::once_flag squared_;
  mutable Values square_prefixes_;
  double lit_pixels_ = 0;  // of a coarser copy: how many would hold its mass evenly
  mutable std::mutex coarsening_;
  mutable std::unique_ptr<const Density> coarser_;  // made when first needed
};

}  // namespace sdot
