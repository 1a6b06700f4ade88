// Cuts a face among any number of sites, however they lie.
#pragma once

#include "targets/mesh/pieces.h"

namespace sdot {

class Splitter {
 public:
  explicit Splitter(const Field& field) : field_(field), tree_(field.tree) {}

  template <class Visitor>
  void cut(int face, const int* ids, int size, Visitor& visitor) {
    reserve(entries_, size);
    for (int k = 0; k < size; ++k) entries_[k].id = ids[k];
    const int corners = tree_.corners == 2 ? 4 : 3;
    std::copy_n(tree_.corners == 2 ? whole_segment : whole_triangle, corners, corners_.begin());
    std::fill_n(sides_.begin(), corners, 0);
    lines_.resize(1);
    cut(face, {0, corners}, corners, {0, size - 1}, {{}, ids[size - 1]}, infinity, visitor);
  }

 private:
  // Where `owner` and `rival` tie.
  struct Line {
    int owner, rival;
    Vec2 slope;
  };
  // A polygon on the stack of corners, each of which has the line of the side that it starts.
  struct Range {
    int first, size;
  };
  // A site, and the lead over it of some other at the face's corners.
  struct Entry {
    Vec3 lead;
    int id;
  };

  template <class Stack>
  static void reserve(Stack& stack, int size) {
    if (count(stack) < size) stack.resize(2 * size);
  }

  // Splits a polygon between its owner and the strongest rival, so that each side is rid of one.
  // Differences of the entries' leads are off by up to `doubt`; where that matters, they are made
  // afresh. The stack of corners is free from `top` on, and that of entries after the field.
  template <class Visitor>
  void cut(int face, Range polygon, int top, Range field, Entry owner, double doubt,
           Visitor& visitor) {
    for (bool afresh = doubt == infinity; field.size;) {
      if (!visitor.wants(face, owner.id, &corners_[polygon.first], polygon.size)) return;
      Entry* const entries = &entries_[field.first];
      if (afresh) doubt = judge_from(face, owner, entries, field.size);
      const double margin = afresh ? 0 : doubt;
      int kept = 0, strongest = 0;
      double deepest = infinity;
      for (int k = 0; k < field.size; ++k) {
        const Vec3 lead = entries[k].lead - owner.lead;
        const Vec3* const corners = &corners_[polygon.first];
        double least =
            std::min(std::min(dot(lead, corners[0]), dot(lead, corners[1])), dot(lead, corners[2]));
        for (int c = 3; c < polygon.size; ++c) least = std::min(least, dot(lead, corners[c]));
        strongest = least < deepest ? kept : strongest;
        deepest = std::min(least, deepest);
        entries[kept] = entries[k];
        kept += least <= margin;
      }
      if (!(field.size = kept)) break;
      if ((afresh = !afresh && deepest > -margin)) continue;

      const Entry rival = entries[strongest];
      entries[strongest] = entries[--field.size];
      const Vec3 line =
          margin == 0 && owner.lead == Vec3{} ? rival.lead : field_.leads(face, owner.id, rival.id);
      const auto [own, lost] = split(polygon, top, line, owner.id, rival.id);
      if (!own.size) owner = rival;
      if (!own.size || !lost.size) continue;
      const Range copy{field.first + field.size, field.size};
      reserve(entries_, copy.first + copy.size);
      for (int k = 0; k < field.size; ++k) entries_[copy.first + k] = entries_[field.first + k];
      cut(face, lost, lost.first + lost.size, copy, rival, doubt, visitor);
      polygon = own, top = own.first + own.size;
    }
    finish(face, polygon, owner.id, visitor);
  }

  // Makes the leads those of the owner, and returns the doubt in their differences.
  double judge_from(int face, Entry& owner, Entry* entries, int size) const {
    const Site3& from = field_.site(owner.id);
    double steepest = 0, largest = 0;
    for (int k = 0; k < size; ++k) {
      entries[k].lead = field_.leads(face, owner.id, entries[k].id);
      steepest = std::max(steepest, max_norm(field_.site(entries[k].id).position - from.position));
      largest = std::max(largest, max_norm(entries[k].lead));
    }
    owner.lead = {};
    return 64 * epsilon * (largest + steepest * (1 + steepest + max_norm(from.position)));
  }

  // The owner's part of a polygon, and the rival's, which lies above it on the stack.
  std::pair<Range, Range> split(Range polygon, int top, Vec3 line, int owner, int rival) {
    // Rounding may let the line cross any number of sides.
    const int room = polygon.size + polygon.size / 2 + 1, side = count(lines_);
    reserve(corners_, top + 2 * room), reserve(sides_, top + 2 * room);
    lines_.push_back({owner, rival, {line.y - line.x, tree_.corners == 2 ? 0 : line.z - line.x}});
    const double tie = rival < owner ? std::numeric_limits<double>::min() : 0;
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
        add(lost, crossing, lost ? 0 : side);
        add(!lost, crossing, sides_[k]);
      }
      before = after;
    }
    return {{top, ends[0] - top}, {top + room, ends[1] - top - room}};
  }

  template <class Visitor>
  void finish(int face, Range polygon, int owner, Visitor& visitor) {
    show_polygon(tree_, face, owner, &corners_[polygon.first], polygon.size, visitor);
    for (int next = polygon.first, k = next + polygon.size - 1; next < polygon.first + polygon.size;
         k = next++) {
      const Line& line = lines_[sides_[k]];
      if (line.owner != owner) continue;
      const Vec3 from = corners_[k], to = corners_[next];
      const double swept = std::abs(cross(Vec2{to.y - from.y, to.z - from.z}, line.slope));
      visitor.border(face, owner, line.rival, from, to,
                     (tree_.corners - 1) * swept / std::max(norm2(line.slope), 1e-300));
    }
  }

  const Field& field_;
  const Hierarchy& tree_;
  std::vector<Entry> entries_;
  std::vector<Vec3> corners_ = std::vector<Vec3>(64);
  std::vector<int> sides_ = std::vector<int>(64);
  std::vector<Line> lines_{{-1, -1, {}}};  // the first stands for none
};

}  // namespace sdot
