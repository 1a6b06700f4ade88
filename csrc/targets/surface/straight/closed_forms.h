// Clips a triangle among a few sites without making polygons. `PolygonClipper` gives the same
// pieces, but with it alone trimmed solves, Hessians and gradients in a mesh take 15 to 30% longer.
#pragma once

#include "targets/surface/straight/pieces.h"

namespace sdot {

// The common case, in closed form. Site a comes before b.
template <class Visitor>
void clip_in_two(const Candidates& candidates, int face, int a, int b, Visitor& visitor) {
  const Vec3 diff = candidates.differences(face, a, b);
  const int lost = (diff.x < 0) + 2 * (diff.y < 0) + 4 * (diff.z < 0);
  if (lost == 0 || lost == 7) return visitor.whole(face, lost ? b : a);
  constexpr int odd_corner[] = {0, 0, 1, 2, 2, 1, 0}, after[] = {1, 2, 0, 1};
  const int tip = odd_corner[lost], left = after[tip], right = after[tip + 1];
  const double values[] = {diff.x, diff.y, diff.z};
  const double s = 1 / (values[tip] - values[left]), t = 1 / (values[tip] - values[right]);
  const Vec3 apex = whole_triangle[tip];
  const Vec3 from = apex + values[tip] * s * (whole_triangle[left] - apex),
             to = apex + values[tip] * t * (whole_triangle[right] - apex);
  const int pair[] = {a, b}, tip_lost = lost >> tip & 1;
  const double near = values[tip] * s, far = values[tip] * t;
  visitor.triangle(face, pair[tip_lost], apex, from, to, near * far);
  visitor.triangle(face, pair[!tip_lost], from, whole_triangle[left], to, (1 - near) * far);
  visitor.triangle(face, pair[!tip_lost], to, whole_triangle[left], whole_triangle[right], 1 - far);
  visitor.facet(face, a, b, from, to, 2 * std::abs(values[tip] * s * t));
}

// For a few sites, with hardly a branch. Each facet is where two tie and no other wins, and each
// piece is a fan of signed triangles from the first corner. Declines if lines are nearly
// parallel, or a facet nearly passes a corner.
template <int size, class Visitor>
bool clip_in_general_position(const Candidates& candidates, int face, const int* ids,
                              Visitor& visitor) {
  Vec3 diff[size];
  double largest = 0;
  for (int k = 1; k < size; ++k)
    largest = std::max(largest, max_norm(diff[k] = candidates.differences(face, ids[0], ids[k])));
  struct Facet {
    int a, b;
    Vec3 from, to;
    double measure;
  } facets[size * (size - 1) / 2];
  int found = 0;
  double least = infinity, steepest = 0;
  Vec2 stretches[size];  // of the far side, in the third coordinate
  for (int k = 0; k < size; ++k) stretches[k] = {0, 1};
#pragma GCC unroll 5
  for (int a = 0; a < size; ++a) {
    steepest = std::max(
        steepest, max_norm(candidates.site(ids[a]).position - candidates.site(ids[0]).position));
#pragma GCC unroll 5
    for (int b = a + 1; b < size; ++b) {
      const Vec3 line = diff[b] - diff[a];
      // Along `way`, a is on the left. Each coordinate, and each other site, bounds the facet.
      const Vec3 way{line.y - line.z, line.z - line.x, line.x - line.y};
      const double low = std::min(std::min(line.x, line.y), line.z),
                   high = std::max(std::max(line.x, line.y), line.z);
      least = std::min({least, std::abs(line.x), std::abs(line.y), std::abs(line.z)});
      if (size > 3 && !(low < 0 && high > 0)) {  // one of them wins all over
        stretches[low < 0 ? a : b].y = -infinity;
        continue;
      }
      const double inverse = 1 / norm2(way);
      const Vec3 start = inverse * cross(way, line);
      double from = -infinity, to = infinity;
      const auto bound = [&](double value, double slope) {
        const double at = -value / slope;
        from = std::max(from, std::min(at, std::copysign(infinity, slope)));
        to = std::min(to, std::max(at, std::copysign(infinity, slope)));
      };
      bound(start.x, way.x), bound(start.y, way.y), bound(start.z, way.z);
      least = std::min(least, std::abs(way.x));
      for (int c = 0; c < size; ++c) {
        if (c == a || c == b) continue;
        const double slope = dot(diff[c] - diff[a], way);
        bound(dot(diff[c] - diff[a], start), slope);
        least = std::min(least, std::abs(slope) / largest);
      }
      facets[found] = {a, b, start + from * way, start + to * way, 2 * (to - from)};
      found += from < to;
      const double crossing = line.y / way.x;
      const int first = way.x > 0 ? a : b, second = a + b - first;
      stretches[first].y = std::min(stretches[first].y, crossing);
      stretches[second].x = std::max(stretches[second].x, crossing);
    }
  }
  // Nearer to a degenerate position, the formulas would lose more than three or five digits.
  constexpr double least_sine = 1e-3, least_slope = 1e-5;
  if (!(least > least_sine * largest && largest > least_slope * steepest)) return false;
  for (int k = 0; k < size; ++k) {
    const auto [from, to] = stretches[k];
    if (from < to)
      visitor.triangle(face, ids[k], whole_triangle[0], {0, 1 - from, from}, {0, 1 - to, to},
                       to - from);
  }
  for (int k = 0; k < found; ++k) {
    const auto& [a, b, from, to, measure] = facets[k];
    const double share = from.y * to.z - from.z * to.y;
    visitor.triangle(face, ids[a], whole_triangle[0], from, to, share);
    visitor.triangle(face, ids[b], whole_triangle[0], from, to, -share);
    visitor.facet(face, ids[a], ids[b], from, to, measure);
  }
  return true;
}

// Returns whether it could.
template <class Visitor>
bool clip_in_closed_form(const Candidates& candidates, int face, const int* ids, int size,
                         Visitor& visitor) {
  if (candidates.tree.corners == 2) return false;
  if (size == 2) {
    clip_in_two(candidates, face, ids[0], ids[1], visitor);
    return true;
  }
  if constexpr (Visitor::adds_up) {
    if (size == 3) return clip_in_general_position<3>(candidates, face, ids, visitor);
    if (size == 4) return clip_in_general_position<4>(candidates, face, ids, visitor);
    if (size == 5) return clip_in_general_position<5>(candidates, face, ids, visitor);
  }
  return false;
}

}  // namespace sdot
