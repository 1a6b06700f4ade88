// Quadrature on the surface of the part of a convex polyhedron that lies in a ball. For polynomials
// of degree six it is exact on straight sides, and right to rounding on curved ones.
#pragma once

#include <optional>

#include "diagrams/disc.h"
#include "diagrams/polygon.h"
#include "diagrams/polyhedron.h"

namespace sdot {

struct Ball {
  Vec3 centre;
  double radius2 = infinity;
};

inline bool is_within(const Polyhedron<3>& shape, const Ball& ball) {
  for (int v = 0; v < shape.size() && ball.radius2 < infinity; ++v)
    if (norm2(as_vec(shape.vertex(v)) - ball.centre) > ball.radius2) return false;
  return true;
}

// A plane, with coordinates about the centre of the disc that a ball cuts from it.
class Section {
 public:
  // The opposite normal gives the mirrored coordinates, so both cells at a facet cut its arcs
  // alike.
  Section(const Ball& ball, Vec3 unit_normal, Vec3 on_plane)
      : normal(unit_normal),
        height(dot(on_plane - ball.centre, normal)),
        radius2(ball.radius2 - square(height)),
        foot(ball.radius2 < infinity ? ball.centre + height * normal : on_plane) {
    across = cross(std::abs(normal.x) < 0.6 ? Vec3{1, 0, 0} : Vec3{0, 1, 0}, normal);
    across = across / norm(across), up = cross(normal, across);
  }

  Vec2 flat(Vec3 x) const { return {dot(x - foot, across), dot(x - foot, up)}; }
  Vec3 along(Vec2 p) const { return p.x * across + p.y * up; }
  Vec3 place(Vec2 p) const { return foot + along(p); }

  // Calls visit(place, area) for the part of a polygon in the disc, along rays from one corner.
  template <class Visit>
  void for_points(const Polygon& polygon, Visit visit) const {
    std::optional<Vec2> apex;
    const auto ray = [&](Vec2 end, Vec2 step) {
      const double twice = cross(end - *apex, step);
      for (const auto [at, weight] : gauss_4)
        visit(place(*apex + at * (end - *apex)), twice * at * weight);
    };
    const auto chord = [&](int, Vec2 from, Vec2 to) {
      if (!apex) apex = from;
      if (from == *apex || to == *apex) return;
      for (const auto [at, weight] : gauss_4) ray(from + at * (to - from), weight * (to - from));
    };
    for_outline(polygon.data(), count(polygon), radius2, chord, [&](Vec2 from, Vec2 to) {
      if (!apex) apex = from;
      for_arc_points(from, to, [&](Vec2 p, double angle) { ray(p, angle * Vec2{-p.y, p.x}); });
    });
  }

  Vec3 normal;
  double height, radius2;  // of the plane over the ball's centre, and of the disc
  Vec3 foot, across, up;
};

// Whether a facet is wider than rounding, so that its normal means something.
inline bool has_normal(Vec3 area, double width) { return max_norm(area) > epsilon * square(width); }

// Calls visit(section, polygon, whether it has vertex zero) for each facet.
template <class Visit>
void for_sections(Polyhedron<3>& shape, const Ball& ball, Visit visit) {
  Polygon polygon;
  shape.for_facets([&](int, const int* vertices, int size) {
    const auto corner = [&](int k) { return as_vec(shape.vertex(vertices[k])); };
    const auto [area, width] = area_and_width(size, corner);
    if (!has_normal(area, width)) return;
    const Section section(ball, area / norm(area), corner(0));
    polygon.clear();
    for (int k = 0; k < size; ++k) polygon.push_back(section.flat(corner(k)));
    visit(section, polygon, vertices[0] == 0);
  });
}

// Calls visit(place, area) for the part of the sphere in a shape, which must lie within a radian of
// some direction. The points lie on meridians, from a pole to the arcs that bound that part. The
// pole is in their middle, since a polynomial may be huge a little way outside a thin shape.
template <class Visit>
void for_cap_points(Polyhedron<3>& shape, const Ball& ball, Visit visit) {
  std::vector<std::pair<Vec3, Vec3>> rim;  // places as seen from the centre, and their tangents
  Vec3 pole;
  for_sections(shape, ball, [&](const Section& section, const Polygon& polygon, bool) {
    const auto arc = [&](Vec2 from, Vec2 to) {
      for_arc_points(from, to, [&](Vec2 p, double angle) {
        const Vec3 end = section.height * section.normal + section.along(p);
        rim.emplace_back(end, angle * section.along({-p.y, p.x})), pole += end;
      });
    };
    for_outline(polygon.data(), count(polygon), section.radius2, [](int, Vec2, Vec2) {}, arc);
  });
  pole = pole / (norm(pole) + tiny);
  const double radius = std::sqrt(ball.radius2);
  for (const auto& [end, step] : rim) {
    const Vec3 aside = end - dot(end, pole) * pole;
    const Vec2 last{dot(end, pole), norm(aside)};
    const double turn = dot(cross(step, aside), pole) / std::max(square(last.y), tiny);
    const auto add = [&](Vec2 p, double angle) {
      visit(ball.centre + p.x * pole + p.y / (last.y + tiny) * aside, radius * p.y * angle * turn);
    };
    Vec2 from{radius, 0};
    for (int k = 1; k < bearing(last); ++k)
      for_arc_points(from, radius * direction_at(k), add), from = radius * direction_at(k);
    for_arc_points(from, last, add);
  }
}

// The same for any shape. A wide one is cut into the octants round the centre.
template <class Visit>
void for_sphere_points(Polyhedron<3>& shape, const Ball& ball, Visit visit) {
  constexpr double least_cosine = 0.55;
  const auto arm = [&](int v) { return as_vec(shape.vertex(v)) - ball.centre; };
  Vec3 middle;
  bool is_narrow = true;
  if (is_within(shape, ball)) return;
  for (int v = 0; v < shape.size(); ++v) middle += arm(v);
  middle = middle / (norm(middle) + tiny);
  for (int v = 0; v < shape.size(); ++v)
    is_narrow &= dot(arm(v), middle) > least_cosine * norm(arm(v));
  if (is_narrow) return for_cap_points(shape, ball, visit);
  Polyhedron<3> part;
  for (int octant = 0; octant < 8; ++octant) {
    part.reset(shape);
    for (int k = 0; k < 3; ++k)
      part.clip(half_space(k, octant >> k & 1 ? 1 : -1, ball.centre[k]), -1);
    for_cap_points(part, ball, visit);
  }
}

}  // namespace sdot
