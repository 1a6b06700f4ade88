// Clips a face among any number of sites, however they lie, by the method of Sutherland and Hodgman
// (1974). Both sides of each line are kept, so the pieces of a face always add up to it.
#pragma once

#include "targets/surface/straight/pieces.h"

namespace sdot {

class PolygonClipper {
 public:
  explicit PolygonClipper(const Candidates& candidates)
      : candidates_(candidates), tree_(candidates.tree) {}

  template <class Visitor>
  void clip(int face, const int* ids, int size, Visitor& visitor) {
    const bool is_segment = tree_.corners == 2;
    clip(face, is_segment ? whole_segment : whole_triangle, 3 + is_segment, ids, size, visitor);
  }

  // For a convex part of the face.
  template <class Visitor>
  void clip(int face, const Vec3* polygon, int corners, const int* ids, int size,
            Visitor& visitor) {
    reserve(entries_, size);
    for (int k = 0; k < size; ++k) entries_[k].id = ids[k];
    std::copy_n(polygon, corners, corners_.begin());
    std::fill_n(sides_.begin(), corners, 0);
    lines_.resize(1);
    clip(face, {0, corners}, corners, {0, size - 1}, {{}, ids[size - 1]}, infinity, visitor);
  }

 private:
  // Where `owner` and `neighbour` tie. The owner's polygon reports the facet.
  struct Line {
    int owner, neighbour;
    Vec2 slope;
  };
  // A polygon on the stack of corners, each of which has the line of the side that it starts.
  struct Range {
    int first, size;
  };
  // A site, and its power less that of some other at the face's corners.
  struct Entry {
    Vec3 diff;
    int id;
  };

  template <class Stack>
  static void reserve(Stack& stack, int size) {
    if (count(stack) < size) stack.resize(2 * size);
  }

  // Splits a polygon between its owner and the site that beats the owner by the most, so that each
  // side has one candidate fewer. Subtracting two entries errs by up to `uncertainty`; where that
  // matters, they are computed afresh. The stack of corners is free from `top` on, and that of the
  // entries after the candidates.
  template <class Visitor>
  void clip(int face, Range polygon, int top, Range candidates, Entry owner, double uncertainty,
            Visitor& visitor) {
    for (bool afresh = uncertainty == infinity; candidates.size;) {
      Entry* const entries = &entries_[candidates.first];
      if (afresh) uncertainty = rebase(face, owner, entries, candidates.size);
      const double margin = afresh ? 0 : uncertainty,
                   near = Visitor::needs_every_facet ? uncertainty : margin;
      int kept = 0, strongest = 0;
      double deepest = infinity;
      for (int k = 0; k < candidates.size; ++k) {
        const Vec3 diff = entries[k].diff - owner.diff;
        const Vec3* const corners = &corners_[polygon.first];
        double least =
            std::min(std::min(dot(diff, corners[0]), dot(diff, corners[1])), dot(diff, corners[2]));
        for (int c = 3; c < polygon.size; ++c) least = std::min(least, dot(diff, corners[c]));
        strongest = least < deepest ? kept : strongest;
        deepest = std::min(least, deepest);
        entries[kept] = entries[k];
        kept += least <= near;
      }
      if (!(candidates.size = kept)) break;
      if ((afresh = !afresh && deepest > -margin)) continue;

      const Entry neighbour = entries[strongest];
      entries[strongest] = entries[--candidates.size];
      const Vec3 line = margin == 0 && owner.diff == Vec3{}
                            ? neighbour.diff
                            : candidates_.differences(face, owner.id, neighbour.id);
      if (Visitor::needs_every_facet)
        if (const int winner = claim_side(polygon, line, owner.id, neighbour.id, uncertainty);
            winner >= 0) {
          if (winner != owner.id) owner = neighbour;
          continue;
        }
      const auto [own, lost] = split(polygon, top, line, owner.id, neighbour.id);
      if (!own.size) owner = neighbour;
      if (!own.size || !lost.size) continue;
      const Range copy{candidates.first + candidates.size, candidates.size};
      reserve(entries_, copy.first + copy.size);
      for (int k = 0; k < candidates.size; ++k)
        entries_[copy.first + k] = entries_[candidates.first + k];
      clip(face, lost, lost.first + lost.size, copy, neighbour, uncertainty, visitor);
      polygon = own, top = own.first + own.size;
    }
    finish(face, polygon, owner.id, visitor);
  }

  // Takes the entries relative to the owner, and returns the uncertainty in subtracting two.
  double rebase(int face, Entry& owner, Entry* entries, int size) const {
    const Site3& from = candidates_.site(owner.id);
    double steepest = 0, largest = 0;
    for (int k = 0; k < size; ++k) {
      entries[k].diff = candidates_.differences(face, owner.id, entries[k].id);
      steepest =
          std::max(steepest, max_norm(candidates_.site(entries[k].id).position - from.position));
      largest = std::max(largest, max_norm(entries[k].diff));
    }
    owner.diff = {};
    return 64 * epsilon * (largest + steepest * (1 + steepest + max_norm(from.position)));
  }

  // In a grid, one line holds the facets of many pairs. If the polygon was cut along it for another
  // pair, rounding would find this facet on both sides of that cut, or on neither. So the side
  // itself becomes the facet. Returns who has the polygon then, or −1 if no such side lies on the
  // line.
  int claim_side(Range polygon, Vec3 line, int owner, int neighbour, double uncertainty) {
    constexpr double widest =
        1e-9;  // of the face; the uncertainty may be that of far steeper lines
    const double rounding = std::min(uncertainty, widest * max_norm(line));
    int found = -1;
    double sum = 0;
    for (int next = polygon.first, k = next + polygon.size - 1; next < polygon.first + polygon.size;
         k = next++) {
      const double from = dot(line, corners_[k]), to = dot(line, corners_[next]);
      const bool is_long = max_norm(corners_[next] - corners_[k]) > std::sqrt(widest);
      if (sides_[k] && is_long && std::max(std::abs(from), std::abs(to)) < rounding) found = k;
      sum += from;
    }
    if (found < 0) return -1;
    const Line cut = lines_[sides_[found]];
    for (const int site : {owner, neighbour})
      if (site == cut.owner || site == cut.neighbour) return -1;  // it is a thin cell
    sides_[found] = count(lines_);
    lines_.push_back({std::min(owner, neighbour), std::max(owner, neighbour), slope_of(line)});
    return sum < 0 ? neighbour : owner;
  }

  Vec2 slope_of(Vec3 line) const {
    return {line.y - line.x, tree_.corners == 2 ? 0 : line.z - line.x};
  }

  // The owner's part of a polygon, and the neighbour's, which lies above it on the stack.
  std::pair<Range, Range> split(Range polygon, int top, Vec3 line, int owner, int neighbour) {
    // Rounding may let the line cross any number of sides.
    const int room = polygon.size + polygon.size / 2 + 1, side = count(lines_);
    reserve(corners_, top + 2 * room), reserve(sides_, top + 2 * room);
    lines_.push_back({owner, neighbour, slope_of(line)});
    const double tie = neighbour < owner ? std::numeric_limits<double>::min() : 0;
    int ends[] = {top, top + room}, k = polygon.first + polygon.size - 1;
    const auto add = [&](int part, Vec3 corner, int along) {
      corners_[ends[part]] = corner, sides_[ends[part]++] = along;
    };
    double before = dot(line, corners_[k]);
    for (int next = polygon.first; next < polygon.first + polygon.size; k = next++) {
      const double after = dot(line, corners_[next]);
      const bool lost = before < tie;
      const Vec3 from = corners_[k];
      add(lost, from, sides_[k]);
      if (lost != (after < tie)) {
        const Vec3 crossing = from + before / (before - after) * (corners_[next] - from);
        add(lost, crossing, side);
        add(!lost, crossing, sides_[k]);
      }
      before = after;
    }
    return {{top, ends[0] - top}, {top + room, ends[1] - top - room}};
  }

  template <class Visitor>
  void finish(int face, Range polygon, int owner, Visitor& visitor) {
    visit_polygon(tree_, face, owner, &corners_[polygon.first], polygon.size, visitor);
    for (int next = polygon.first, k = next + polygon.size - 1; next < polygon.first + polygon.size;
         k = next++) {
      const Line& line = lines_[sides_[k]];
      if (line.owner != owner) continue;
      const Vec3 from = corners_[k], to = corners_[next];
      const double swept = std::abs(cross(Vec2{to.y - from.y, to.z - from.z}, line.slope));
      visitor.facet(face, owner, line.neighbour, from, to,
                    (tree_.corners - 1) * swept / std::max(norm2(line.slope), tiny));
    }
  }

  const Candidates& candidates_;
  const Bvh& tree_;
  std::vector<Entry> entries_;
  std::vector<Vec3> corners_ = std::vector<Vec3>(64);
  std::vector<int> sides_ = std::vector<int>(64);
  std::vector<Line> lines_{{-1, -1, {}}};  // the first stands for none
};

}  // namespace sdot
