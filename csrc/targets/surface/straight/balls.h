// Restricts the pieces of each cell to the ball in which its site's power is negative.
#pragma once

#include <optional>
#include <utility>

#include "diagrams/disc.h"
#include "diagrams/polygon.h"
#include "targets/surface/straight/pieces.h"

namespace sdot {

inline double power_at(const Site3& site, Vec3 x) {
  return norm2(x - site.position) - site.weight.high;
}

// Calls triangle(a, b, c, share) for the part of a triangle in the ball, and boundary(place,
// measure) for quadrature points on the sphere. If `exact`, what lies along an arc comes as rays,
// each a triangle with two equal corners, on which any rule for triangles stays exact. Returns the
// error in the share of the face, in units of the rounding in a place.
template <bool exact, class Triangle, class Rim>
double clip_to_ball(const Bvh& tree, int f, const Site3& site, std::array<Vec3, 3> places,
                    Triangle triangle, Rim boundary) {
  const Face& face = tree.faces[f];
  const Vec3 arm = site.position - face.corners[0], edge = face.corners[1] - face.corners[0];
  const double length = norm(edge), along = dot(arm, edge) / length;
  if (tree.corners == 2) {
    const double radius = std::sqrt(site.weight - Weight{norm2(arm - along / length * edge)});
    if (!(radius > 0)) return 0;
    Polygon polygon, kept;
    for (const Vec3 place : places) polygon.push_back({place.y, place.z});
    const auto place_of = [](Vec2 p) { return Vec3{1 - p.x, p.x, p.y}; };
    for (const double side : {1.0, -1.0}) {
      const double end = (along + side * radius) / length;
      Vec2 across{infinity, -infinity};
      for (int k = 0, before = count(polygon) - 1; k < count(polygon); before = k++) {
        const Vec2 p = polygon[before], q = polygon[k];
        if ((side * (p.x - end) > 0) == (side * (q.x - end) > 0)) continue;
        const double z = p.y + (end - p.x) / (q.x - p.x) * (q.y - p.y);
        across = {std::min(across.x, z), std::max(across.y, z)};
      }
      if (across.x < across.y)
        boundary(place_of({end, across.x}), (across.y - across.x) / (2 * radius * length));
      clip(polygon, {side, 0}, side * end, kept);
      polygon.swap(kept);
    }
    for (int k = 2; k < count(polygon); ++k)
      triangle(place_of(polygon[0]), place_of(polygon[k - 1]), place_of(polygon[k]),
               std::abs(cross(polygon[k - 1] - polygon[0], polygon[k] - polygon[0])) / 2);
    return 1 + std::abs(along) / length;
  }

  // In the face's plane, with its first edge along x and the site above the origin.
  const Vec3 other = face.corners[2] - face.corners[0];
  const double lean = dot(other, edge) / length;
  const Vec3 up = other - lean / length * edge;
  const double height = norm(up), across = dot(arm, up) / height;
  const double radius2 =
      site.weight - Weight{norm2(arm - along / length * edge - across / height * up)};
  if (!(radius2 > 0 && height > 0)) return 0;
  Vec2 corners[3];
  for (int k = 0; k < 3; ++k)
    corners[k] = {places[k].y * length + places[k].z * lean - along, places[k].z * height - across};
  if (cross(corners[1] - corners[0], corners[2] - corners[0]) < 0)
    std::swap(corners[1], corners[2]), std::swap(places[1], places[2]);
  const Vec2 inverse{1 / length, 1 / height};
  const auto place_of = [&](Vec2 p) {
    const double z = (p.y + across) * inverse.y, y = (p.x + along - z * lean) * inverse.x;
    return Vec3{1 - y - z, y, z};
  };
  // The polygon of the outline is fanned out from its first corner. Where it can, that is taken
  // from the sides: in a sliver, the way back from the plane loses digits.
  std::optional<Vec3> apex;
  Vec3 last;
  const auto reach = [&](Vec3 place) {
    if (!apex) apex = place;
    const double twice =
        (last.y - apex->y) * (place.z - apex->z) - (last.z - apex->z) * (place.y - apex->y);
    if (twice != 0) triangle(*apex, last, place, std::abs(twice));
    last = place;
  };
  bool on_arc = false;
  const auto chord = [&](int k, Vec2 from, Vec2 to) {
    const int next = (k + 1) % 3;
    const Vec2 side = corners[next] - corners[k];
    const auto on_side = [&](Vec2 p) {
      return places[k] + std::clamp(dot(p - corners[k], side) / norm2(side), 0.0, 1.0) *
                             (places[next] - places[k]);
    };
    reach(from == corners[k] ? places[k] : on_side(from));
    reach(to == corners[next] ? places[next] : on_side(to));
    on_arc = false;
  };
  const double scale = inverse.x * inverse.y;
  double swept = 0;
  for_outline(corners, 3, radius2, chord, [&](Vec2 from, Vec2 to) {
    const Arc arc(from, to);
    const Vec3 start = place_of(from);
    if (std::exchange(on_arc, true) || !apex) reach(start);
    for (int k = 0; k < 8; ++k) {
      const auto [x, y, angle] = arc.at(arc_nodes[k], arc_weights[k]);
      const Vec3 place = place_of({x, y});
      if (exact) {
        triangle(start, place, place, scale * angle * norm2(Vec2{x, y} - from) / 2);
        boundary(place, scale * angle);
      } else if (k % 3 == 2) {
        reach(place);
      }
      swept += angle;
    }
  });
  return apex ? 1 + scale * std::abs(swept) * radius2 : 0;
}

// Passes on to another visitor what lies within the balls.
template <class Visitor>
class WithinBalls : public PieceVisitor {
 public:
  static constexpr bool adds_up = false, needs_every_facet = Visitor::needs_every_facet;
  WithinBalls(const Candidates& candidates, Visitor& visitor)
      : candidates_(candidates), visitor_(visitor) {}

  bool handles_node(const Node& node, const Culler::List& list) {
    const OrientedBox bounds = candidates_.tree.bounds(node);
    const auto misses = [&](int k) {
      const Site3& site = candidates_.site(k);
      return bounds.squared_distance(site.position) > (1 + 16 * epsilon) * site.weight.high;
    };
    return misses(list.owner) && std::all_of(list.begin, list.begin + list.size, misses);
  }
  void whole(int f, int owner) { visit_whole(candidates_.tree, f, owner, *this); }

  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face& face = candidates_.tree.faces[f];
    const Site3& site = candidates_.site(owner);
    const Vec3 p = face.at(a), q = face.at(b), r = face.at(c);
    const Vec3 powers{power_at(site, p), power_at(site, q), power_at(site, r)};
    const double margin = 8 * epsilon * site.weight.high;
    if (std::max({powers.x, powers.y, powers.z}) < -margin)
      return visitor_.triangle(f, owner, a, b, c, share);
    // Between corners, a power sags by at most a third of the longest side's square.
    if (3 * (std::min({powers.x, powers.y, powers.z}) - margin) >
        std::max({norm2(p - q), norm2(q - r), norm2(r - p)}))
      return;
    const double rounding = clip_to_ball<Visitor::adds_up>(
        candidates_.tree, f, site, {a, b, c},
        [&](Vec3 x, Vec3 y, Vec3 z, double part) { visitor_.triangle(f, owner, x, y, z, part); },
        [&](Vec3 place, double measure) { visitor_.boundary(f, owner, place, measure); });
    visitor_.add_rounding(f, owner, rounding);
  }

  void facet(int f, int a, int b, Vec3 from, Vec3 to, double measure) {
    const Site3& site = candidates_.site(a);
    const Vec3 start = candidates_.tree.faces[f].at(from),
               way = candidates_.tree.faces[f].at(to) - start;
    const double length2 = std::max(norm2(way), tiny);
    const double nearest =
        candidates_.tree.corners == 2 ? 0 : dot(site.position - start, way) / length2;
    const double room = -power_at(site, start + nearest * way);
    if (!(room > 0)) return;
    const double half = std::sqrt(room / length2), first = std::max(nearest - half, 0.0),
                 last = std::min(nearest + half, 1.0);
    if (first < last)
      visitor_.facet(f, a, b, from + first * (to - from), from + last * (to - from),
                     measure * (last - first));
  }

 private:
  const Candidates candidates_;
  Visitor& visitor_;
};

}  // namespace sdot
