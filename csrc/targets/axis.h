// What images and volumes have in common.
#pragma once

#include "base/vec.h"

namespace sdot {

// One axis of a grid, cut into patches on which the density is one polynomial. Patch k spans
// [k, k + 1] in grid coordinates, between nodes k and k + 1.
struct Axis {
  int pixels;
  bool linear, periodic;

  double start() const { return linear ? 0.5 : 0; }  // the box's edge, in grid coordinates
  int patches() const { return pixels + linear; }
  int nodes() const { return pixels + 2 * linear; }
  int pixel_of(int node) const {
    const int pixel = node - linear;
    if (pixel >= 0 && pixel < pixels) return pixel;
    return periodic ? (pixel % pixels + pixels) % pixels : std::clamp(pixel, 0, pixels - 1);
  }

  // For each pixel, the moments of order one and two about `origin` of the mass that it spreads.
  std::vector<Vec2> moments(double origin) const {
    std::vector<Vec2> found(pixels);
    for (int k = 0; k < patches(); ++k) {
      const double from = std::max(start() - k, 0.0), to = std::min(start() + pixels - k, 1.0);
      for (const auto [at, weight] : gauss_rule) {
        const double s = from + at * (to - from), u = (k - origin) + s, onward = linear ? s : 0;
        const Vec2 powers = weight * (to - from) * Vec2{u, u * u};
        found[pixel_of(k)] += (1 - onward) * powers;
        found[pixel_of(k + 1)] += onward * powers;
      }
    }
    return found;
  }
};

}  // namespace sdot
