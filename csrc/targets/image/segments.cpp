// Integrals of the density along segments.
//
// With F(x, y) the integral of ρ along row y up to x, a polygon has mass ∮ F dy. So a cell costs
// the pixels that its boundary crosses, and each edge serves two cells.
#include "targets/image/density.h"

namespace sdot {

// The mass and first moment of the whole rows between two heights, negative if they run upward.
inline Moments<2> Density::rows_between(double from, double to) const {
  const double top = to_grid({0, std::min(from, to)}).y;
  const double bottom = to_grid({0, std::max(from, to)}).y;
  const auto row_of = [&](double v) {
    return static_cast<int>(std::min(std::max(0.0, v), tables_.rows - 1.0));
  };
  double mass = 0;
  Vec2 first;
  for (int row = row_of(top), last = row_of(bottom); row <= last; ++row) {
    const double begin = std::max(top - row, 0.0), height = std::min(bottom - row, 1.0) - begin;
    const RowTotal above = row_totals_[row], below = row_totals_[row + tables_.bilinear];
    const double middle = begin + height / 2, rise = below.mass - above.mass;
    const double part = height * (above.mass + middle * rise);
    mass += part;
    first +=
        {height * (above.moment + middle * (below.moment - above.moment)),
         (row - grid_origin_.y + middle) * part + height * height * height * (1.0 / 12) * rise};
  }
  const Moments<2> rows{mass, {first.x / per_pixel_.x, first.y / per_pixel_.y}};
  return from < to ? rows : -rows;
}

// Cuts a segment where it passes from one copy of the box, a tile, to the next, and calls
// visit(from, to, tile) with each piece moved into the box. F starts at the box, so it also holds
// the whole rows of each tile between there and the piece: pass(from_y, to_y, tile) gets those.
// That is all the clipping that a cell needs.
template <class Visit, class Pass>
void Density::for_pieces(Vec2 from, Vec2 to, Visit visit, Pass pass) const {
  const Vec2 low = box().low, high = box().high(), size = box().size;
  const auto inside = [&](Vec2 p) {
    return p.x >= low.x && p.x <= high.x && p.y >= low.y && p.y <= high.y;
  };
  if (inside(from) && inside(to)) return visit(from, to, Vec2{});

  // Along a bounded axis, tiles −1 and 1 are everything before and after the box.
  const auto tile_of = [&](Vec2 p, int k) {
    const double limit = box().periodic[k] ? 8 : 1;
    return static_cast<int>(
        std::min(std::max(-limit, std::floor((p[k] - low[k]) / size[k])), limit));
  };
  int tile[] = {tile_of(from, 0), tile_of(from, 1)};
  const int last[] = {tile_of(to, 0), tile_of(to, 1)};
  const Vec2 d = to - from;
  for (Vec2 start = from;;) {
    Vec2 wall, when{infinity, infinity};
    for (int k : {0, 1}) {
      if (tile[k] == last[k]) continue;
      wall[k] = low[k] + size[k] * (tile[k] + (last[k] > tile[k]));
      when[k] = (wall[k] - from[k]) / d[k];
    }
    const bool done = tile[0] == last[0] && tile[1] == last[1];
    const int k = tile[0] == last[0] || (tile[1] != last[1] && when.y < when.x);
    Vec2 end = to;
    if (!done) {
      end = from + when[k] * d;
      end[k] = wall[k];
    }
    if (box().periodic[1] || tile[1] == 0) {
      const Vec2 offset{tile[0] * size.x, tile[1] * size.y};
      const Vec2 a = start - offset, b = end - offset;
      if (box().periodic[0] || tile[0] == 0) visit(a, b, offset);
      for (int passed = 0; passed < tile[0]; ++passed)
        pass(a.y, b.y, Vec2{passed * size.x, offset.y});
      for (int passed = tile[0]; box().periodic[0] && passed < 0; ++passed)
        pass(b.y, a.y, Vec2{passed * size.x, offset.y});
    }
    if (done) return;
    tile[k] += last[k] > tile[k] ? 1 : -1;
    start = end;
  }
}

SegmentMass Density::mass_along(Vec2 from, Vec2 to) const {
  SegmentMass total;
  const auto visit = [&](Vec2 a, Vec2 b, Vec2) {
    const Vec2 start = to_grid(a), end = to_grid(b);
    const Means means = walk_for_mass(tables_, start, end);
    const double length = norm(b - a);
    total.flux += (end.y - start.y) * means.prefix;
    total.area += (b.y - a.y) * ((a.x + b.x) / 2 - box().low.x);
    total.length += length;
    total.line_mass += std::max(means.value, 0.0) * length * per_pixel_.x * per_pixel_.y;
  };
  for_pieces(from, to, visit, [&](double a, double b, Vec2) {
    total.flux += rows_between(a, b).mass;
    total.area += (b - a) * box().size.x;
  });
  return total;
}

SegmentMoments Density::moments_along(Vec2 from, Vec2 to) const {
  SegmentMoments total;
  double first = 0, second = 0;  // of the distance from `entry`, under ρ dσ
  Vec2 entry = from;
  const auto add_flux = [&](const Moments<2>& part, Vec2 tile) {
    total.flux += {part.mass, part.first + part.mass * tile,
                   2 * dot(tile, part.first) + norm2(tile) * part.mass};
  };
  const auto visit = [&](Vec2 a, Vec2 b, Vec2 tile) {
    const Vec2 start = to_grid(a), end = to_grid(b);
    const Means means = walk_for_moments(tables_, start, end);
    const double rows = end.y - start.y;
    const Vec2 moment{means.moment.x / per_pixel_.x, means.moment.y / per_pixel_.y};
    add_flux({rows * means.prefix, rows * moment}, tile);
    if (total.length == 0) entry = a + tile;
    const double length = norm(b - a), before = total.length;
    const double scale = length * per_pixel_.x * per_pixel_.y;
    total.length += length;
    total.line_mass += scale * means.value;
    first += scale * (before * means.value + length * means.value_t);
    second += scale * (before * (before * means.value + 2 * length * means.value_t) +
                       length * length * means.value_t2);
  };
  for_pieces(from, to, visit,
             [&](double a, double b, Vec2 tile) { add_flux(rows_between(a, b), tile); });
  const Vec2 direction = total.length > 0 && !(to == from) ? (to - from) / norm(to - from) : Vec2{};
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

}  // namespace sdot
