// An image as a probability density, and its exact integrals along segments.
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

// Of the part of a segment that lies in the box.
struct SegmentMass {
  double flux = 0;       // the segment's term in the mass of a polygon
  double area = 0;       // and in its area
  double line_mass = 0;  // ∫ ρ dσ
  double length = 0;
};

struct SegmentMoments {
  Moments<2> flux;  // by Green's theorem these add up around a counter-clockwise polygon
  double line_mass = 0, length = 0;
  Vec2 centroid;  // of ρ dσ; the midpoint where that vanishes
  Vec2 spread;    // along the segment, as long as the standard deviation of ρ dσ
};

class Density final : public Target<2> {
 public:
  Density(const double* pixels, int height, int width, Extent extent, bool bilinear,
          std::array<bool, 2> periodic, Team& team);
  Density(const Density&) = delete;

  std::unique_ptr<Cells<2>> cells(std::vector<Site2> sites, const Cloud<2>& cloud,
                                  Team& team) const override;
  std::unique_ptr<Cells<2>> fixed_cells(Cloud<2>& cloud, Team& team) const override;

  const Box2& box() const { return frame.box; }
  const Axis& axis(int k) const { return axes_[k]; }
  const Tables& tables() const { return tables_; }
  const double* square_prefixes() const;  // ∫ x² ρ along each row, made when first needed
  Vec2 per_pixel() const { return per_pixel_; }
  double pixel_sum() const { return pixel_sum_; }

  SegmentMass mass_along(Vec2 from, Vec2 to) const;
  SegmentMoments moments_along(Vec2 from, Vec2 to) const;
  void prefetch(Vec2 from, Vec2 to, bool moments) const {
    Vec2 tile;
    for (int k : {0, 1})
      if (box().periodic[k])
        tile[k] = box().size[k] * ((from[k] > box().high()[k]) - (from[k] < box().low[k]));
    prefetch_walk(tables_, to_grid(from - tile), to_grid(to - tile), moments);
  }
  double mass_in(const Polygon& polygon) const;

  Vec2 to_grid(Vec2 x) const {
    return {x.x * per_pixel_.x + grid_origin_.x, x.y * per_pixel_.y + grid_origin_.y};
  }
  Vec2 from_grid(Vec2 u) const {
    return {(u.x - grid_origin_.x) / per_pixel_.x, (u.y - grid_origin_.y) / per_pixel_.y};
  }

 private:
  struct RowTotal {
    double mass, moment;
  };

  void fill_tables(const double* pixels, Team& team);
  Moments<2> rows_between(double from, double to) const;
  template <class Visit, class Pass>
  void for_pieces(Vec2 from, Vec2 to, Visit visit, Pass pass) const;

  std::array<Axis, 2> axes_;
  Vec2 per_pixel_, grid_origin_;
  double pixel_sum_;
  Buffer<double> sums_, moment_prefixes_;
  Tables tables_;                     // points into those two
  std::vector<RowTotal> row_totals_;  // their values at the right wall
  mutable std::once_flag squared_;
  mutable Values square_prefixes_;
};

}  // namespace sdot
