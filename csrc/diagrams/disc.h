// The part of a convex polygon in a disc round the origin, and a rule for integrating along arcs.
#pragma once

#include <optional>
#include <utility>

#include "base/quadrature.h"
#include "base/vec.h"

namespace sdot {

// An arc of under half a radian. As a rational function of the tangent of half the angle it needs
// no trigonometry, and eight points integrate the polynomials on it to rounding.
class Arc {
 public:
  Arc(Vec2 from, Vec2 to) {
    const double length = norm(from + to), radius = std::sqrt((norm2(from) + norm2(to)) / 2);
    middle_ = radius / length * (from + to);
    reach_ = cross(from, to - from) / (length * (radius + length / 2));
  }

  // x, y and the angle that the node stands for.
  template <class Number>
  std::array<Number, 3> at(const Number& node, const Number& weight) const {
    const Number t = node * reach_, twice = Number(2.0) / (t * t + 1);
    const Number cosine = twice - 1, sine = t * twice;
    return {cosine * middle_.x - sine * middle_.y, cosine * middle_.y + sine * middle_.x,
            weight * twice * reach_};
  }

 private:
  Vec2 middle_;
  double reach_;
};

// Calls visit(place, angle) for the points of that rule.
template <class Visit>
void for_arc_points(Vec2 from, Vec2 to, Visit visit) {
  const Arc arc(from, to);
  for (int k = 0; k < 8; ++k) {
    const auto [x, y, angle] = arc.at(arc_nodes[k], arc_weights[k]);
    visit(Vec2{x, y}, angle);
  }
}

// Grows with the angle, by 16 in a full turn and by 4 in each quadrant.
inline double bearing(Vec2 p) {
  const double slope = 4 * p.y / std::max(std::abs(p.x) + std::abs(p.y), tiny);
  return p.x < 0 ? 8 - slope : slope;
}

inline Vec2 direction_at(int bearing) {
  constexpr double a = 0.94868329805051379960, b = 0.70710678118654752440,
                   c = 0.31622776601683793320;
  constexpr double cosines[] = {1, a, b, c, 0, -c, -b, -a, -1, -a, -b, -c, 0, c, b, a};
  return {cosines[bearing & 15], cosines[(bearing + 12) & 15]};
}

// Goes once round that part of a counter-clockwise polygon: chord(k, from, to) along the side from
// corner k, and arc(from, to) in short pieces that stay within a quadrant.
template <class Chord, class ShortArc>
void for_outline(const Vec2* corners, int size, double radius2, Chord chord, ShortArc arc) {
  if (!(radius2 > 0) || size < 3) return;
  const auto cut = [&](int k, Vec2& from, Vec2& to) {
    from = corners[k], to = corners[k + 1 == size ? 0 : k + 1];
    const bool from_inside = norm2(from) < radius2, to_inside = norm2(to) < radius2;
    if ((from_inside && to_inside) || from == to) return from_inside;
    const Vec2 way = (to - from) / norm(to - from);
    const double offset = cross(way, norm2(from) < norm2(to) ? from : to),
                 room = radius2 - square(offset);
    if (!(from_inside || to_inside || (room > 0 && dot(way, from) < 0 && dot(way, to) > 0)))
      return false;
    const Vec2 foot = offset * Vec2{-way.y, way.x}, half = std::sqrt(std::max(room, 0.0)) * way;
    if (!from_inside) from = foot - half;
    if (!to_inside) to = foot + half;
    return true;
  };
  // The bearing follows the polygon while it is outside, which tells a short arc from a long one.
  Vec2 left, from, to;
  double start = 0, turned = 0;
  const auto follow = [&](Vec2 p) {
    const double now = bearing(p);
    turned = now + 16 * std::floor((turned - now) / 16 + 0.5);
  };
  const auto come_back = [&](Vec2 entry) {
    const double radius = std::sqrt(radius2);
    for (int k = static_cast<int>(std::floor(start)) + 1; k < turned; ++k)
      arc(left, radius * direction_at(k)), left = radius * direction_at(k);
    arc(left, entry);
  };

  int first = 0;
  while (first < size && !cut(first, from, to)) ++first;
  if (first == size) {
    start = turned = bearing(corners[size - 1]);
    std::for_each(corners, corners + size, follow);
    if (turned < start + 8) return;
    start = 0, turned = 16;
    return come_back(left = {std::sqrt(radius2), 0});
  }
  chord(first, from, to);
  left = to;
  bool outside = false;
  for (int step = 1; step <= size; ++step) {
    const int k = first + step - (first + step < size ? 0 : size);
    if (!(norm2(corners[k]) < radius2)) {
      if (!outside) start = turned = bearing(left), outside = true;
      follow(corners[k]);
    }
    if (!cut(k, from, to)) continue;
    if (outside) follow(from), come_back(from), outside = false;
    if (step < size) chord(k, from, left = to);
  }
}

// The same with the arcs cut into straight parts, which leaves out about a thousandth of the area.
// Round a whole disc they turn by a tenth of a radian, and round a thin piece of it by less.
template <class Chord, class Part>
void for_straight_outline(const Vec2* corners, int size, double radius2, Chord chord, Part part) {
  constexpr double most_parts = 100;  // of one arc, where the piece is only rounding
  double area = 0, length = tiny;
  std::optional<Vec2> first;
  const auto measure = [&](int k, Vec2 from, Vec2 to) {
    if (!first) first = from;
    area += cross(from - *first, to - *first) / 2, length += norm(to - from);
    if (k < 0) area += norm2(to - from) * norm(to - from) / (12 * std::sqrt(radius2));
  };
  for_outline(corners, size, radius2, measure, [&](Vec2 from, Vec2 to) { measure(-1, from, to); });
  const double thickness = std::max(2 * area / length, tiny);
  for_outline(corners, size, radius2, chord, [&](Vec2 from, Vec2 to) {
    const double angle = cross(from, to) / norm2(from),
                 wanted = 10 * angle * std::sqrt(norm(from) / thickness);
    const int parts = 1 + static_cast<int>(std::min(wanted, most_parts));
    const Arc arc(from, to);
    for (int k = 1; k <= parts; ++k) {
      const auto [x, y, _] = arc.at(2.0 * k / parts - 1, 0.0);
      part(std::exchange(from, {x, y}), Vec2{x, y});
    }
  });
}

inline std::vector<Vec2> polygon_in_disc(const Vec2* corners, int size, double radius2) {
  std::vector<Vec2> polygon;
  const auto add = [&](Vec2, Vec2 to) { polygon.push_back(to); };
  for_straight_outline(
      corners, size, radius2, [&](int, Vec2 from, Vec2 to) { add(from, to); }, add);
  return polygon;
}

}  // namespace sdot
