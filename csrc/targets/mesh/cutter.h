// Cuts faces into the pieces that each site owns.
//
// A visitor hears of them, and of the borders between them:
//
// - `takes(node, shortlist)` says whether it has dealt with a node as a whole
// - `whole(face, owner)`
// - `triangle(face, owner, a, b, c, share)`, with barycentric corners and its share of the face
// - `border(face, a, b, from, to, measure)`
//
// `measure` is ∫ δ(p_a − p_b) over the face, if the face as a whole counts one. A visitor that only
// `adds_up` may hear of triangles whose shares are negative.
#pragma once

#include "targets/mesh/hierarchy.h"

namespace sdot {

template <class Visitor>
void show_polygon(const Hierarchy& tree, int face, int owner, const Vec3* corners, int size,
                  Visitor& visitor) {
  const Vec3 a = corners[0];
  for (int k = 2; k < size; ++k) {
    const Vec3 b = corners[k - 1], c = corners[k];
    const double twice = std::abs((b.y - a.y) * (c.z - a.z) - (b.z - a.z) * (c.y - a.y));
    visitor.triangle(face, owner, a, b, c, tree.corners == 2 ? twice / 2 : twice);
  }
}

inline constexpr Vec3 whole_triangle[] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
inline constexpr Vec3 whole_segment[] = {{1, 0, 0}, {0, 1, 0}, {0, 1, 1}, {1, 0, 1}};

// For a visitor that has no quicker way with whole faces.
template <class Visitor>
void show_whole(const Hierarchy& tree, int face, int owner, Visitor& visitor) {
  show_polygon(tree, face, owner, tree.corners == 2 ? whole_segment : whole_triangle,
               tree.corners == 2 ? 4 : 3, visitor);
}

class Cutter {
 public:
  explicit Cutter(const Hierarchy& tree) : tree_(tree) {}

  // The visitor hears of sites by their place in `field`, which must be sorted: the first wins a
  // tie.
  template <class Visitor>
  void sweep(int node, const Site3* sites, const std::vector<int>& field, int favourite,
             Visitor& visitor) {
    sites_ = sites, field_ = field.data();
    contest_.enter(sites, field, favourite, tree_.nodes[node].bounds.centre);
    descend(tree_.nodes[node], visitor);
  }

  const Site3& site(int k) const { return sites_[field_[k]]; }
  const Contest& contest() const { return contest_; }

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

  template <class Visitor>
  void descend(const Node& node, Visitor& visitor) {
    // A node with few faces is hardly ever whole, and costs as much to try as its leaves.
    if (!node.children || node.end - node.begin > 4 * Hierarchy::leaf_size) {
      const Contest::Shortlist list = contest_.shortlist(node.bounds);
      if (visitor.takes(node, list)) return;
      if (list.size == 1) {
        for (int face = node.begin; face < node.end; ++face) visitor.whole(face, list.winner);
        return;
      }
      if (!node.children) return cut_leaf(node, list, visitor);
    }
    for (int side : {0, 1}) descend(tree_.nodes[node.children + side], visitor);
  }

  template <class Visitor>
  void cut_leaf(const Node& node, const Contest::Shortlist& list, Visitor& visitor) {
    contest_.screen(list, node.bounds, tree_.leaves[node.leaf], chances_);
    reserve(entries_, list.size);
    for (int f = node.begin; f < node.end; ++f) {
      int kept = 0;
      for (int word = 0; word < count(chances_); ++word)
        for (std::uint32_t bits = chances_[word][f - node.begin]; bits; bits &= bits - 1)
          entries_[kept++].id = list.begin[32 * word + __builtin_ctz(bits)];
      if (kept == 1) {
        visitor.whole(f, entries_[0].id);
      } else if (kept == 2 && tree_.corners == 3) {
        cut_in_two(f, entries_[0].id, entries_[1].id, visitor);
      } else if (!cut_among_few(f, kept, visitor)) {
        std::copy_n(tree_.corners == 2 ? whole_segment : whole_triangle, 3, corners_.begin());
        corners_[3] = whole_segment[3];
        std::fill_n(sides_.begin(), 4, 0);
        lines_.resize(1);
        cut(f, {0, 6 - tree_.corners}, 4, {0, kept - 1}, {{}, entries_[kept - 1].id}, infinity,
            visitor);
      }
    }
  }

  Vec3 leads(int face, int a, int b) const {
    const Lead lead(site(a), site(b));
    const auto& corners = tree_.faces[face].corners;
    return {lead(corners[0]), lead(corners[1]), tree_.corners == 2 ? 0 : lead(corners[2])};
  }

  // The common case, in closed form. Site a comes before b.
  template <class Visitor>
  void cut_in_two(int face, int a, int b, Visitor& visitor) {
    const Vec3 lead = leads(face, a, b);
    const int lost = (lead.x < 0) + 2 * (lead.y < 0) + 4 * (lead.z < 0);
    if (lost == 0 || lost == 7) return visitor.whole(face, lost ? b : a);
    constexpr int odd_corner[] = {0, 0, 1, 2, 2, 1, 0}, after[] = {1, 2, 0, 1};
    const int tip = odd_corner[lost], left = after[tip], right = after[tip + 1];
    const double values[] = {lead.x, lead.y, lead.z};
    const double s = 1 / (values[tip] - values[left]), t = 1 / (values[tip] - values[right]);
    const Vec3 apex = whole_triangle[tip];
    const Vec3 from = apex + values[tip] * s * (whole_triangle[left] - apex),
               to = apex + values[tip] * t * (whole_triangle[right] - apex);
    const int pair[] = {a, b}, tip_lost = lost >> tip & 1;
    const double near = values[tip] * s, far = values[tip] * t;
    visitor.triangle(face, pair[tip_lost], apex, from, to, near * far);
    visitor.triangle(face, pair[!tip_lost], from, whole_triangle[left], to, (1 - near) * far);
    visitor.triangle(face, pair[!tip_lost], to, whole_triangle[left], whole_triangle[right],
                     1 - far);
    visitor.border(face, a, b, from, to, 2 * std::abs(values[tip] * s * t));
  }

  template <class Visitor>
  bool cut_among_few(int face, int size, Visitor& visitor) {
    if constexpr (Visitor::adds_up) {
      if (tree_.corners == 2) return false;
      if (size == 3) return cut_in_general_position<3>(face, visitor);
      if (size == 4) return cut_in_general_position<4>(face, visitor);
      if (size == 5) return cut_in_general_position<5>(face, visitor);
    }
    return false;
  }

  // For a few sites, with hardly a branch. Each border is where two tie and no other wins, and each
  // piece is a fan of signed triangles from the first corner. Declines if lines are nearly
  // parallel, or a border nearly passes a corner.
  template <int size, class Visitor>
  bool cut_in_general_position(int face, Visitor& visitor) {
    Vec3 lead[size];
    double largest = 0;
    for (int k = 1; k < size; ++k)
      largest = std::max(largest, max_norm(lead[k] = leads(face, entries_[0].id, entries_[k].id)));
    struct Border {
      int a, b;
      Vec3 from, to;
      double measure;
    } borders[size * (size - 1) / 2];
    int found = 0;
    double least = infinity, steepest = 0;
    Vec2 stretches[size];  // of the far side, in the third coordinate
    for (int k = 0; k < size; ++k) stretches[k] = {0, 1};
#pragma GCC unroll 5
    for (int a = 0; a < size; ++a) {
      steepest = std::max(steepest,
                          max_norm(site(entries_[a].id).position - site(entries_[0].id).position));
#pragma GCC unroll 5
      for (int b = a + 1; b < size; ++b) {
        const Vec3 line = lead[b] - lead[a];
        // Along `way`, a is on the left. Each coordinate, and each other site, bounds the border.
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
          const double slope = dot(lead[c] - lead[a], way);
          bound(dot(lead[c] - lead[a], start), slope);
          least = std::min(least, std::abs(slope) / largest);
        }
        borders[found] = {a, b, start + from * way, start + to * way, 2 * (to - from)};
        found += from < to;
        const double crossing = line.y / way.x;
        const int first = way.x > 0 ? a : b, second = a + b - first;
        stretches[first].y = std::min(stretches[first].y, crossing);
        stretches[second].x = std::max(stretches[second].x, crossing);
      }
    }
    if (!(least > 1e-3 * largest && largest > 1e-5 * steepest)) return false;
    for (int k = 0; k < size; ++k) {
      const auto [from, to] = stretches[k];
      if (from < to)
        visitor.triangle(face, entries_[k].id, whole_triangle[0], {0, 1 - from, from},
                         {0, 1 - to, to}, to - from);
    }
    for (int k = 0; k < found; ++k) {
      const auto& [a, b, from, to, measure] = borders[k];
      const double share = from.y * to.z - from.z * to.y;
      visitor.triangle(face, entries_[a].id, whole_triangle[0], from, to, share);
      visitor.triangle(face, entries_[b].id, whole_triangle[0], from, to, -share);
      visitor.border(face, entries_[a].id, entries_[b].id, from, to, measure);
    }
    return true;
  }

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
          margin == 0 && owner.lead == Vec3{} ? rival.lead : leads(face, owner.id, rival.id);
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
    const Site3& from = site(owner.id);
    double steepest = 0, largest = 0;
    for (int k = 0; k < size; ++k) {
      entries[k].lead = leads(face, owner.id, entries[k].id);
      steepest = std::max(steepest, max_norm(site(entries[k].id).position - from.position));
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

  const Hierarchy& tree_;
  const Site3* sites_ = nullptr;
  const int* field_ = nullptr;
  Contest contest_;
  std::vector<std::array<std::uint32_t, 8>> chances_;
  std::vector<Entry> entries_;
  std::vector<Vec3> corners_ = std::vector<Vec3>(64);
  std::vector<int> sides_ = std::vector<int>(64);
  std::vector<Line> lines_{{-1, -1, {}}};  // the first stands for none
};

}  // namespace sdot
