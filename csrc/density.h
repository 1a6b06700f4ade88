// An image as a probability density, and its exact integrals along segments.
//
// The backend works in the box frame: the image's longer side has length one, columns run along
// +x and rows along +y, and the origin is the density's mean.
#pragma once

#include <cstddef>

#include "buffer.h"
#include "team.h"
#include "walk.h"

namespace sdot {

struct Extent {
  double left, right, bottom, top;
};

// One axis of the image, cut into patches on which the density is one polynomial. Patch k spans
// [k, k + 1] in grid coordinates, between nodes k and k + 1.
struct Axis {
  int pixels;
  bool bilinear, periodic;

  double start() const { return bilinear ? 0.5 : 0; }  // the box's edge, in grid coordinates
  int patches() const { return pixels + bilinear; }
  int nodes() const { return pixels + 2 * bilinear; }
  int pixel_of(int node) const {
    const int pixel = node - bilinear;
    if (pixel >= 0 && pixel < pixels) return pixel;
    return periodic ? (pixel % pixels + pixels) % pixels : std::clamp(pixel, 0, pixels - 1);
  }
};

// By Green's theorem these add up, around a counter-clockwise polygon, to integrals over it.
struct Moments {
  double mass = 0;
  Vec first;            // ∫ x ρ
  double unfolded = 0;  // ∫ (|x|² − |x wrapped into the box|²) ρ

  Moments& operator+=(const Moments& b) {
    return *this = {mass + b.mass, first + b.first, unfolded + b.unfolded};
  }
  Moments operator-() const { return {-mass, -1 * first, -unfolded}; }
};

// Of the part of a segment that lies in the box.
struct SegmentMass {
  double flux = 0;       // the segment's term in the mass of a polygon
  double area = 0;       // and in its area
  double line_mass = 0;  // ∫ ρ dσ
  double length = 0;
};

struct SegmentMoments {
  Moments flux;
  double line_mass = 0, length = 0;
  Vec centroid;  // of ρ dσ; the midpoint where that vanishes
  Vec spread;    // along the segment, as long as the standard deviation of ρ dσ
};

class Density {
 public:
  Density(const double* pixels, int height, int width, Extent extent, bool bilinear,
          std::array<bool, 2> periodic, Team& team);
  Density(const Density&) = delete;

  const Box& box() const { return box_; }
  const Axis& axis(int k) const { return axes_[k]; }
  double second_moment() const { return second_moment_; }
  double pixel_sum() const { return pixel_sum_; }

  SegmentMass mass_along(Vec from, Vec to) const;
  SegmentMoments moments_along(Vec from, Vec to) const;
  void prefetch(Vec from, Vec to, bool moments) const {
    Vec tile;
    for (int k : {0, 1})
      if (box_.periodic[k])
        tile[k] = box_.size[k] * ((from[k] > box_.high()[k]) - (from[k] < box_.low[k]));
    prefetch_walk(tables_, to_grid(from - tile), to_grid(to - tile), moments);
  }
  double mass_in(const Polygon& polygon) const;
  Moments moments_in(const Polygon& polygon) const;

  Vec to_grid(Vec x) const {
    return {x.x * per_pixel_.x + grid_origin_.x, x.y * per_pixel_.y + grid_origin_.y};
  }
  Vec from_grid(Vec u) const {
    return {(u.x - grid_origin_.x) / per_pixel_.x, (u.y - grid_origin_.y) / per_pixel_.y};
  }

  // The caller's frame differs from the box frame by a shift, a scale and flips.
  double unit() const { return unit_; }
  Vec flip(Vec v) const { return {signs_.x * v.x, signs_.y * v.y}; }
  Vec to_box(Vec point) const { return flip(point - corner_) / unit_ + box_.low; }
  Vec from_box(Vec x) const { return unit_ * flip(x - box_.low) + corner_; }

 private:
  struct RowTotal {
    double mass, moment;
  };

  void fill_tables(const double* pixels, Team& team);
  Moments rows_between(double from, double to) const;
  template <class Visit, class Pass>
  void for_pieces(Vec from, Vec to, Visit visit, Pass pass) const;

  std::array<Axis, 2> axes_;
  Box box_;
  Vec corner_, signs_, per_pixel_, grid_origin_;
  double unit_, pixel_sum_, second_moment_;
  Buffer<double> sums_, moment_prefixes_;
  Tables tables_;                     // points into those two
  std::vector<RowTotal> row_totals_;  // their values at the right wall
};

}  // namespace sdot
