// What the backend asks of CGAL: a regular triangulation, and exact signs. kernel.cpp is the only
// file that sees its headers.
#pragma once

#include "geometry.h"
#include "team.h"

namespace sdot {

// Counter-clockwise corners, and the triangle across from each corner (−1 on the hull).
struct Triangle {
  std::array<int, 3> corners, neighbours;
};

// Sites that own no part of the plane appear in no triangle. Weights are rounded to one double.
// Fastest when sites that are close in the list are close in the plane.
std::vector<Triangle> regular_triangulation(const std::vector<Site>& sites, Team& team);

int exact_orientation(Vec a, Vec b, Vec c);
int exact_power_side(const Site& a, const Site& b, const Site& c, const Site& d);

// Positive if a, b, c turn counter-clockwise, zero if they are collinear.
inline int orientation(Vec a, Vec b, Vec c) {
  const double left = (b.x - a.x) * (c.y - a.y), right = (b.y - a.y) * (c.x - a.x);
  if (std::abs(left - right) > 4 * epsilon * (std::abs(left) + std::abs(right)))
    return left > right ? 1 : -1;
  return exact_orientation(a, b, c);
}

// The sign of `exact_power_side` where floating point settles it, and zero where it does not.
inline int rounded_power_side(const Site& a, const Site& b, const Site& c, const Site& d) {
  double determinant = 0, magnitude = 0;
  const auto add_term = [&](const Site& lifted, const Site& first, const Site& second) {
    const Vec p = first.position - a.position, q = second.position - a.position;
    const double distance = norm2(lifted.position - a.position);
    const double high = lifted.weight.high - a.weight.high, low = lifted.weight.low - a.weight.low;
    determinant += (distance - (high + low)) * cross(p, q);
    magnitude +=
        (distance + std::abs(high) + std::abs(low)) * (std::abs(p.x * q.y) + std::abs(p.y * q.x));
  };
  add_term(b, c, d);
  add_term(c, d, b);
  add_term(d, b, c);
  return (determinant > 10 * epsilon * magnitude) - (determinant < -10 * epsilon * magnitude);
}

// Negative if d has the lowest power at the point where counter-clockwise a, b and c tie.
inline int power_side(const Site& a, const Site& b, const Site& c, const Site& d) {
  if (const int side = rounded_power_side(a, b, c, d)) return side;
  return exact_power_side(a, b, c, d);
}

}  // namespace sdot
