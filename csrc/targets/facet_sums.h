// Adds up the parts of a facet in space.
#pragma once

#include "base/quadrature.h"
#include "solve/integrals.h"

namespace sdot {

struct FacetSums {
  int i = 0, j = 0;
  double weight = 0, uniform_jacobian = 0;
  Vec3 anchor;  // near the facet, so that its spread keeps its digits
  Vec3 first;
  Square<3> second;

  void add(Vec3 x, double mass) {
    if (weight == 0) anchor = x;
    const Vec3 arm = x - anchor, pull = mass * arm;
    weight += mass, first += pull;
    second.add(pull, arm);
  }
  void scale(double by) { weight *= by, first = by * first, second = by * second; }

  // With a density that is linear between its ends. Two Gauss points are exact for a cubic.
  void add_segment(Vec3 from, Vec3 to, double at_from, double at_to) {
    for (const auto [t, share] : gauss_2)
      add(from + t * (to - from), share * (at_from + t * (at_to - at_from)));
  }

  void operator+=(const FacetSums& b) {
    if (weight == 0) anchor = b.anchor;
    const Vec3 shift = b.anchor - anchor, moved = b.first + b.weight * shift;
    for (int k = 0; k < 3; ++k) second[k] += b.second[k] + moved[k] * shift + shift[k] * b.first;
    weight += b.weight, uniform_jacobian += b.uniform_jacobian, first += moved;
  }

  Vec3 centroid() const { return weight > 0 ? anchor + first / weight : anchor; }
  Facet<3> facet() const { return {i, j, {}, centroid(), weight, uniform_jacobian}; }

  Spreads<3> spreads() const {
    Spreads<3> made{};
    if (!(weight > 0)) return made;
    const Vec3 mean = first / weight;
    std::array<Vec3, 3> rest;
    for (int k = 0; k < 3; ++k) rest[k] = second[k] / weight - mean[k] * mean;
    // Cholesky with pivots, down to rounding.
    const double floor = 8 * epsilon * second.trace() / weight;
    for (Vec3& spread : made) {
      const int k = rest[0].x >= std::max(rest[1].y, rest[2].z) ? 0
                    : rest[1].y >= rest[2].z                    ? 1
                                                                : 2;
      if (!(rest[k][k] > floor)) break;
      spread = rest[k] / std::sqrt(rest[k][k]);
      for (int row = 0; row < 3; ++row) rest[row] -= spread[row] * spread;
    }
    return made;
  }
};

}  // namespace sdot
