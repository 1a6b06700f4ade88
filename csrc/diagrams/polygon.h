// Convex polygons in the plane.
#pragma once

#include "base/box.h"
#include "base/site.h"

namespace sdot {

using Site2 = Site<2>;
using Box2 = Box<2>;
using Polygon = std::vector<Vec2>;

inline Vec2 mean_of(const Polygon& polygon) {
  Vec2 sum;
  for (const Vec2 corner : polygon) sum += corner;
  return sum / std::max(count(polygon), 1);
}

// Writes to `kept` the part of a convex polygon where normal·x ≤ bound.
inline void clip(const Polygon& polygon, Vec2 normal, double bound, Polygon& kept) {
  kept.clear();
  if (polygon.empty()) return;
  Vec2 from = polygon.back();
  double before = dot(normal, from) - bound;
  for (const Vec2 to : polygon) {
    const double after = dot(normal, to) - bound;
    if ((before > 0) != (after > 0)) kept.push_back(from + before / (before - after) * (to - from));
    if (after <= 0) kept.push_back(to);
    from = to;
    before = after;
  }
}

// All that the cell of a site at `position` could cover.
inline void reach_of(const Box2& box, Vec2 position, Polygon& polygon) {
  Vec2 from = box.low;
  for (int axis : {0, 1})
    if (box.periodic[axis]) from[axis] = position[axis] - box.size[axis] / 2;
  const Vec2 to = from + box.size;
  polygon = {from, {to.x, from.y}, to, {from.x, to.y}};
}

}  // namespace sdot
