// Integrals of the density along segments.
//
// With F(x, y) the integral of ρ along row y up to x, a polygon has mass ∮ F dy. So a cell costs
// the pixels that its boundary crosses, and each edge serves two cells.
#include "density.h"

namespace sdot {

// Cuts a segment where it passes from one copy of the box, a tile, to the next, and calls
// visit(from, to, tile, sign, inside) with each piece moved into the box. A piece that lies to
// the right of a tile has that tile's whole row in its F, so it is also visited pressed against
// the right wall. That is all the clipping that a cell needs.
template <class Visit>
void Density::for_pieces(Vec from, Vec to, Visit visit) const {
  const Vec low = box_.low, high = box_.high(), size = box_.size;
  const auto inside = [&](Vec p) {
    return p.x >= low.x && p.x <= high.x && p.y >= low.y && p.y <= high.y;
  };
  if (inside(from) && inside(to)) return visit(from, to, Vec{}, 1.0, true);

  // Along a bounded axis, tiles −1 and 1 are everything before and after the box.
  const auto tile_of = [&](Vec p, int k) {
    const double limit = box_.periodic[k] ? 8 : 1;
    return static_cast<int>(
        std::min(std::max(-limit, std::floor((p[k] - low[k]) / size[k])), limit));
  };
  int tile[] = {tile_of(from, 0), tile_of(from, 1)};
  const int last[] = {tile_of(to, 0), tile_of(to, 1)};
  const Vec d = to - from;
  for (Vec start = from;;) {
    Vec wall, when{infinity, infinity};
    for (int k : {0, 1}) {
      if (tile[k] == last[k]) continue;
      wall[k] = low[k] + size[k] * (tile[k] + (last[k] > tile[k]));
      when[k] = (wall[k] - from[k]) / d[k];
    }
    const bool done = tile[0] == last[0] && tile[1] == last[1];
    const int k = tile[0] == last[0] || (tile[1] != last[1] && when.y < when.x);
    Vec end = to;
    if (!done) {
      end = from + when[k] * d;
      end[k] = wall[k];
    }
    if (box_.periodic[1] || tile[1] == 0) {
      const Vec offset{tile[0] * size.x, tile[1] * size.y};
      if (box_.periodic[0] || tile[0] == 0) visit(start - offset, end - offset, offset, 1.0, true);
      const int first_wall = box_.periodic[0] ? std::min(tile[0], 0) : 0;
      for (int passed = first_wall; passed < std::max(tile[0], 0); ++passed)
        visit(Vec{high.x, start.y - offset.y}, Vec{high.x, end.y - offset.y},
              Vec{passed * size.x, offset.y}, passed < 0 ? -1.0 : 1.0, false);
    }
    if (done) return;
    tile[k] += last[k] > tile[k] ? 1 : -1;
    start = end;
  }
}

SegmentMass Density::mass_along(Vec from, Vec to) const {
  SegmentMass total;
  for_pieces(from, to, [&](Vec a, Vec b, Vec, double sign, bool inside) {
    const Vec start = to_grid(a), end = to_grid(b);
    const Means means = walk_for_mass(tables_, start, end);
    total.flux += sign * (end.y - start.y) * means.prefix;
    if (!inside) return;
    const double length = norm(b - a);
    total.length += length;
    total.line_mass += std::max(means.value, 0.0) * length * per_pixel_.x * per_pixel_.y;
  });
  return total;
}

SegmentMoments Density::moments_along(Vec from, Vec to) const {
  SegmentMoments total;
  double first = 0, second = 0;  // of the distance from `entry`, under ρ dσ
  Vec entry = from;
  for_pieces(from, to, [&](Vec a, Vec b, Vec tile, double sign, bool inside) {
    const Vec start = to_grid(a), end = to_grid(b);
    const Means means = walk_for_moments(tables_, start, end);
    const double rows = sign * (end.y - start.y), mass = rows * means.prefix;
    const Vec moment = rows * Vec{means.moment.x / per_pixel_.x, means.moment.y / per_pixel_.y};
    total.flux += {mass, moment + mass * tile, 2 * dot(tile, moment) + norm2(tile) * mass};
    if (!inside) return;
    if (total.length == 0) entry = a + tile;
    const double length = norm(b - a), before = total.length;
    const double scale = length * per_pixel_.x * per_pixel_.y;
    total.length += length;
    total.line_mass += scale * means.value;
    first += scale * (before * means.value + length * means.value_t);
    second += scale * (before * (before * means.value + 2 * length * means.value_t) +
                       length * length * means.value_t2);
  });
  const Vec direction = total.length > 0 && !(to == from) ? (to - from) / norm(to - from) : Vec{};
  double mean = total.length / 2;
  if (total.line_mass > 0) {
    mean = std::clamp(first / total.line_mass, 0.0, total.length);
    const double variance = second / total.line_mass - mean * mean;
    total.spread = std::sqrt(std::clamp(variance, 0.0, square(total.length))) * direction;
  } else {
    total.line_mass = 0;
  }
  total.centroid = entry + mean * direction;
  return total;
}

double Density::mass_in(const Polygon& polygon) const {
  double mass = 0;
  for (int k = 0, previous = count(polygon) - 1; k < count(polygon); previous = k++)
    mass += mass_along(polygon[previous], polygon[k]).flux;
  return mass;
}

Moments Density::moments_in(const Polygon& polygon) const {
  Moments moments;
  for (int k = 0, previous = count(polygon) - 1; k < count(polygon); previous = k++)
    moments += moments_along(polygon[previous], polygon[k]).flux;
  return moments;
}

}  // namespace sdot
