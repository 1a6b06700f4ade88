#include "targets/image/segments.h"

namespace sdot {

Segments::Segments(const Image& image, int expected)
    : box_(image.box()),
      tables_(image.tables()),
      low_(box_.low),
      high_(box_.high()),
      pixel_{1 / tables_.per_pixel.x, 1 / tables_.per_pixel.y},
      pixels_per_area_(tables_.per_pixel.x * tables_.per_pixel.y) {
  pieces_.reserve(expected + expected / 4);
}

// Cuts a segment where it passes from one tile to the next. F starts at the box, so it also holds
// the whole rows of each tile between there and a piece: a piece along the far wall stands for
// those. That is all the clipping that a cell needs.
void Segments::cut(const Vec2& from, const Vec2& to) {
  const Vec2 low = low_, size = box_.size;
  const auto keep = [&](Segment piece, Vec2 tile, bool is_wall) {
    cuts_.push_back({count(pieces_), tile, is_wall});
    pieces_.push_back(piece);
  };
  const auto pass = [&](double from_y, double to_y, Vec2 tile) {
    keep({{high_.x, from_y}, {high_.x, to_y}}, tile, true);
  };

  // Along a bounded axis, tiles −1 and 1 are everything before and after the box.
  const auto tile_of = [&](Vec2 p, int k) {
    const double limit = box_.periodic[k] ? 8 : 1;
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
    if (box_.periodic[1] || tile[1] == 0) {
      const Vec2 offset{tile[0] * size.x, tile[1] * size.y};
      const Vec2 a = start - offset, b = end - offset;
      if (box_.periodic[0] || tile[0] == 0) keep({a, b}, offset, false);
      for (int passed = 0; passed < tile[0]; ++passed) pass(a.y, b.y, {passed * size.x, offset.y});
      for (int passed = tile[0]; box_.periodic[0] && passed < 0; ++passed)
        pass(b.y, a.y, {passed * size.x, offset.y});
    }
    if (done) break;
    tile[k] += last[k] > tile[k] ? 1 : -1;
    start = end;
  }
  splits_.push_back({size_, count(cuts_)});
}

SegmentMass Segments::mass_of(const Cut* begin, const Cut* end) const {
  SegmentMass total;
  for (const Cut* part = begin; part != end; ++part) {
    const SegmentMass found = mass_of(part->piece);
    total.flux += found.flux, total.area += found.area;
    if (!part->is_wall) total.line_mass += found.line_mass, total.length += found.length;
  }
  return total;
}

SegmentMoments Segments::moments_of(const Cut* begin, const Cut* end) const {
  SegmentMoments total;
  double first = 0, second = 0;  // of the distance from `entry`, under ρ dσ
  Vec2 entry, way;
  for (const Cut* part = begin; part != end; ++part) {
    const Vec2 tile = part->tile;
    total.flux += flux_of(part->piece).shifted(tile);
    if (part->is_wall) continue;
    const auto [a, b] = pieces_[part->piece];
    const Means& means = means_[part->piece];
    if (total.length == 0) entry = a + tile;
    const double length = norm(b - a), before = total.length, scale = length * pixels_per_area_;
    way += b - a;
    total.length += length;
    total.line_mass += scale * means.value;
    first += scale * (before * means.value + length * means.value_t);
    second += scale * (before * (before * means.value + 2 * length * means.value_t) +
                       length * length * means.value_t2);
  }
  total.line_mass = std::max(total.line_mass, 0.0);
  place(total, entry, way, total.line_mass, first / total.length, second / square(total.length));
  return total;
}

double Segments::mass_in(const Polygon& polygon) {
  clear();
  for (int k = 0, previous = count(polygon) - 1; k < count(polygon); previous = k++) {
    Vec2 from = polygon[previous];
    const Vec2 quarter = 0.25 * (polygon[k] - from);
    // A sliver's two long sides would leave most lanes idle, so one of over 64 pixels is cut in
    // four.
    const bool is_long = norm2(quarter) * pixels_per_area_ > 256;
    for (int part = 0; part < 3 && is_long; ++part, from += quarter) add(from, from + quarter);
    add(from, polygon[k]);
  }
  double mass = 0;
  for_masses([&](int, const SegmentMass& side) { mass += side.flux; });
  return mass;
}

}  // namespace sdot
