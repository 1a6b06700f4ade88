// Adds up the parts of a border in space.
#pragma once

#include "solve/cells.h"

namespace sdot {

struct BorderSums {
  int i, j;
  double weight = 0, openness = 0;
  Vec3 anchor;  // near the border, so that its spread keeps its digits
  Vec3 first;
  std::array<Vec3, 3> second{};

  void add(Vec3 x, double mass) {
    if (weight == 0) anchor = x;
    const Vec3 arm = x - anchor, pull = mass * arm;
    weight += mass, first += pull;
    for (int k = 0; k < 3; ++k) second[k] += pull[k] * arm;
  }

  // With a density that is linear between its ends. Two Gauss points are exact for a cubic.
  void add_segment(Vec3 from, Vec3 to, double at_from, double at_to) {
    for (const double t : {0.21132486540518711775, 0.78867513459481288225})
      add(from + t * (to - from), (at_from + t * (at_to - at_from)) / 2);
  }

  void operator+=(const BorderSums& b) {
    if (weight == 0) anchor = b.anchor;
    const Vec3 shift = b.anchor - anchor, moved = b.first + b.weight * shift;
    for (int k = 0; k < 3; ++k) second[k] += b.second[k] + moved[k] * shift + shift[k] * b.first;
    weight += b.weight, openness += b.openness, first += moved;
  }

  Border<3> border() const {
    Border<3> made{i, j, {}, anchor, {}, weight, openness};
    if (!(weight > 0)) return made;
    const Vec3 mean = first / weight;
    made.centroid += mean;
    std::array<Vec3, 3> rest;
    for (int k = 0; k < 3; ++k) rest[k] = second[k] / weight - mean[k] * mean;
    // Cholesky with pivots, down to rounding.
    const double floor = 8 * epsilon * (second[0].x + second[1].y + second[2].z) / weight;
    for (Vec3& spread : made.spreads) {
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
