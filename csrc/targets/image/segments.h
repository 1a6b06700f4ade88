// Integrals of the image along segments, many at a time.
//
// With F(x, y) the integral of ρ along row y up to x, a polygon has mass ∮ F dy. So a cell costs
// the pixels that its boundary crosses, and each edge serves two cells.
#pragma once

#include "targets/image/image.h"

namespace sdot {

// Of the part of a segment that lies in the box.
struct SegmentMass {
  double flux = 0;       // the segment's term in the mass of a polygon
  double area = 0;       // and in its area
  double line_mass = 0;  // ∫ ρ dσ
  double length = 0;
};

struct SegmentMoments {
  Moments<2> flux;  // by Green's theorem these add up around a counter-clockwise polygon
  double line_mass = 0, length = 0;
  Vec2 centroid;  // of ρ dσ; the midpoint where that vanishes
  Vec2 spread;    // along the segment, as long as the standard deviation of ρ dσ
};

// Add segments, walk them for masses or for moments, then read those by the order of adding.
class Segments {
 public:
  explicit Segments(const Image& image, int expected = 0);

  void clear() { pieces_.clear(), cuts_.clear(), splits_.clear(), size_ = 0; }
  int size() const { return size_; }
  void add(const Vec2& from, const Vec2& to) {
    if (int{is_inside(from)} & int{is_inside(to)})  // one branch, not two
      pieces_.emplace_back() = {from, to};
    else
      cut(from, to);
    ++size_;
  }

  // Each calls visit(k, its integrals) for all segments in turn.
  template <class Visit>
  void for_masses(Visit visit) {
    for_each(
        false, [&](int k, int piece) { visit(k, mass_of(piece)); },
        [&](int k, const Cut* begin, const Cut* end) { visit(k, mass_of(begin, end)); });
  }
  template <class Visit>
  void for_moments(Visit visit) {
    for_each(
        true, [&](int k, int piece) { visit(k, moments_of(piece)); },
        [&](int k, const Cut* begin, const Cut* end) { visit(k, moments_of(begin, end)); });
  }

  // Replaces the segments by a polygon's sides.
  double mass_in(const Polygon& polygon);

 private:
  // A piece of a segment that leaves the box, moved back from one copy of the box, its tile.
  struct Cut {
    int piece;
    Vec2 tile;
    bool is_wall;  // stands for whole rows, and is no part of the segment itself
  };

  struct Split {
    int segment, cuts_end;
  };

  bool is_inside(Vec2 p) const {
    return (p.x >= low_.x) & (p.x <= high_.x) & (p.y >= low_.y) & (p.y <= high_.y);
  }
  void cut(const Vec2& from, const Vec2& to);

  template <class Whole, class Parts>
  void for_each(bool moments, Whole whole, Parts parts) {
    means_.resize(pieces_.size());
    walk(tables_, pieces_.data(), count(pieces_), moments, means_.data());
    int k = 0, piece = 0, cuts = 0;
    for (std::size_t next = 0;; ++next) {
      const bool is_last = next == splits_.size();
      for (const int end = is_last ? size_ : splits_[next].segment; k < end;) whole(k++, piece++);
      if (is_last) return;
      const int end = splits_[next].cuts_end;
      parts(k++, cuts_.data() + cuts, cuts_.data() + end);
      piece += end - cuts, cuts = end;
    }
  }

  double rows_of(const Segment& piece) const {
    const auto row = [&](Vec2 p) { return p.y * tables_.per_pixel.y + tables_.origin.y; };
    return row(piece.to) - row(piece.from);
  }
  SegmentMass mass_of(int piece) const {
    const auto [a, b] = pieces_[piece];
    const double length = norm(b - a);
    return {rows_of(pieces_[piece]) * means_[piece].prefix,
            (b.y - a.y) * ((a.x + b.x) / 2 - low_.x),
            std::max(means_[piece].value, 0.0) * length * pixels_per_area_, length};
  }
  SegmentMass mass_of(const Cut* begin, const Cut* end) const;

  Moments<2> flux_of(int piece) const {
    const Means& means = means_[piece];
    const double rows = rows_of(pieces_[piece]);
    return {rows * means.prefix, rows * Vec2{means.moment_x * pixel_.x, means.moment_y * pixel_.y}};
  }
  SegmentMoments moments_of(int piece) const {
    const auto [a, b] = pieces_[piece];
    const Means& means = means_[piece];
    const double length = norm(b - a);
    SegmentMoments found{flux_of(piece), 0, length, {}, {}};
    found.line_mass = std::max(means.value, 0.0) * length * pixels_per_area_;
    place(found, a, b - a, means.value, means.value_t, means.value_t2);
    return found;
  }
  SegmentMoments moments_of(const Cut* begin, const Cut* end) const;
  // From the moments of t along entry + t way, for t from 0 to 1.
  static void place(SegmentMoments& found, Vec2 entry, Vec2 way, double total, double first,
                    double second) {
    const bool has_mass = found.line_mass > 0;
    const double mean = has_mass ? std::clamp(first / total, 0.0, 1.0) : 0.5;
    const double variance = has_mass ? std::clamp(second / total - mean * mean, 0.0, 1.0) : 0;
    found.centroid = entry + mean * way;
    found.spread = std::sqrt(variance) * way;
  }

  const Box2& box_;
  const Tables& tables_;
  const Vec2 low_, high_, pixel_;
  const double pixels_per_area_;
  int size_ = 0;
  Buffer<Segment> pieces_;  // in the box; one for each segment that has no cuts
  std::vector<Cut> cuts_;
  std::vector<Split> splits_;
  Buffer<Means> means_;
};

}  // namespace sdot
