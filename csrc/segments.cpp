// Integrals of the density along segments.
//
// With F(x, y) the integral of ρ along row y up to x, a polygon has mass ∮ F dy. So a cell costs
// the pixels that its boundary crosses, and each edge serves two cells.
#include "density.h"

namespace sdot {

// Means over a segment, which t runs along from 0 to 1. All in grid units.
struct Density::Sums {
  double prefix = 0, value = 0;      // F, ρ
  Vec moment;                        // the row integrals of x ρ and y ρ
  double value_t = 0, value_t2 = 0;  // ρ t, ρ t²
  double rows = 0;                   // not a mean: the segment's signed height
};

template <bool Full, bool Bilinear>
Density::Sums Density::walk_patches(Vec from, Vec to) const {
  const auto patch_of = [&](double u, int k) {
    return static_cast<int>(std::min(std::max(0.0, u), axes_[k].patches() - 1.0));
  };
  const Vec d = to - from, inverse{1 / d.x, 1 / d.y};
  int column = patch_of(from.x, 0), row = patch_of(from.y, 1);
  const int last_column = patch_of(to.x, 0), last_row = patch_of(to.y, 1);
  const int right = last_column > column ? 1 : -1, down = last_row > row ? 1 : -1;
  const Vec ahead{(right > 0) - from.x, (down > 0) - from.y};
  const std::size_t stride = axes_[0].nodes();

  Sums sums;
  sums.rows = d.y;
  double t = 0;
  for (int left = std::abs(last_column - column) + std::abs(last_row - row); left >= 0; --left) {
    const double next_column = column == last_column ? 2 : (column + ahead.x) * inverse.x;
    const double next_row = row == last_row ? 2 : (row + ahead.y) * inverse.y;
    const double until = std::min(std::min(next_column, next_row), 1.0), dt = until - t;

    // On this patch ρ = a + b u + v (c + e u).
    const std::size_t at = row * stride + column;
    const Node* above = &nodes_[at];
    const Node* below = Bilinear ? above + stride : above;
    const double a = above->value, b = Bilinear ? above[1].value - a : 0;
    const double c = Bilinear ? below->value - a : 0;
    const double e = Bilinear ? below[1].value - below->value - b : 0;
    const double rise = Bilinear ? below->prefix - above->prefix : 0;
    const Vec local{from.x - column, from.y - row};

    if constexpr (Full) {
      const double moment = moment_prefixes_[at];
      const double moment_rise = Bilinear ? moment_prefixes_[at + stride] - moment : 0;
      const Vec corner{column - grid_origin_.x, row - grid_origin_.y};
      for (const auto [node, weight] : gauss_rule) {
        const double s = t + node * dt, share = weight * dt;
        const auto [u, v] = local + s * d;
        const double level = a + v * c, slope = b + v * e;
        const double value = share * (level + slope * u), within = u * (level + 0.5 * slope * u);
        const double prefix = share * (above->prefix + v * rise + within);
        sums.prefix += prefix;
        sums.moment.x += share * (moment + v * moment_rise + corner.x * within +
                                  u * u * (0.5 * level + 1.0 / 3 * slope * u));
        sums.moment.y += (corner.y + v) * prefix;
        sums.value += value;
        sums.value_t += value * s;
        sums.value_t2 += value * s * s;
      }
    } else {  // the mean of a cubic is its midpoint value plus a 24th of its second derivative
      const auto [u, v] = local + (t + 0.5 * dt) * d;
      const double level = a + v * c, slope = b + v * e, bend = dt * dt * (d.x * (1.0 / 12));
      sums.value += dt * (level + slope * u + bend * e * d.y);
      sums.prefix += dt * (above->prefix + v * rise + u * (level + 0.5 * slope * u) +
                           bend * (0.5 * slope * d.x + (c + e * u) * d.y));
    }
    const bool sideways = next_column < next_row;
    column += sideways * right;
    row += !sideways * down;
    t = until;
  }
  return sums;
}

template <bool Full>
Density::Sums Density::walk(Vec from, Vec to) const {
  return axes_[0].bilinear ? walk_patches<Full, true>(to_grid(from), to_grid(to))
                           : walk_patches<Full, false>(to_grid(from), to_grid(to));
}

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
    const Sums sums = walk<false>(a, b);
    total.flux += sign * sums.rows * sums.prefix;
    if (!inside) return;
    const double length = norm(b - a);
    total.length += length;
    total.line_mass += std::max(sums.value, 0.0) * length * per_pixel_.x * per_pixel_.y;
  });
  return total;
}

SegmentMoments Density::moments_along(Vec from, Vec to) const {
  SegmentMoments total;
  double first = 0, second = 0;  // of the distance from `entry`, under ρ dσ
  Vec entry = from;
  for_pieces(from, to, [&](Vec a, Vec b, Vec tile, double sign, bool inside) {
    const Sums sums = walk<true>(a, b);
    const double rows = sign * sums.rows, mass = rows * sums.prefix;
    const Vec moment = rows * Vec{sums.moment.x / per_pixel_.x, sums.moment.y / per_pixel_.y};
    total.flux += {mass, moment + mass * tile, 2 * dot(tile, moment) + norm2(tile) * mass};
    if (!inside) return;
    if (total.length == 0) entry = a + tile;
    const double length = norm(b - a), before = total.length;
    const double scale = length * per_pixel_.x * per_pixel_.y;
    total.length += length;
    total.line_mass += scale * sums.value;
    first += scale * (before * sums.value + length * sums.value_t);
    second += scale * (before * (before * sums.value + 2 * length * sums.value_t) +
                       length * length * sums.value_t2);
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
