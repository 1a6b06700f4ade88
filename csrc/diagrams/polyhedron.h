// A convex polyhedron that is clipped by planes.
//
// Three edges meet at each vertex, and clipping only follows edges. So its surface stays closed
// whatever signs rounding gives the vertices, and no position is degenerate.
#pragma once

#include "base/simd.h"
#include "base/vec.h"

namespace sdot {

// Vertices have N coordinates: three, or four barycentric ones. Each facet has a label.
template <int N>
class Polyhedron {
 public:
  using Point = std::array<double, N>;
  using Group = std::array<Four, N>;  // four vertices

  // Keeps where slope · x + level ≥ 0.
  struct Plane {
    Point slope;
    double level;

    Four at(const Group& x) const {
      Four sum = slope[0] * x[0];
      for (int k = 1; k < N; ++k) sum += slope[k] * x[k];
      return sum + level;
    }
  };

  // A vertex's neighbours, clockwise from outside, and the label on the left of the edge to each.
  struct Vertex {
    Point place;
    std::array<int, 3> neighbours, labels;
  };

  Polyhedron() = default;
  explicit Polyhedron(const std::vector<Vertex>& vertices) {
    reserve(size_ = count(vertices));
    for (int v = 0; v < size_; ++v) {
      place(v, vertices[v].place);
      for (int k = 0; k < 3; ++k) {
        const int other = vertices[v].neighbours[k];
        const auto& back = vertices[other].neighbours;
        edges_[4 * v + k] = {4 * other + int(std::find(back.begin(), back.end(), v) - back.begin()),
                             vertices[v].labels[k]};
      }
    }
    pad();
  }

  // Keeps its own memory.
  void reset(const Polyhedron& to) {
    reserve(size_ = to.size_);
    std::copy(to.begin(), to.end(), groups_.begin());
    std::copy_n(to.edges_.begin(), 4 * size_, edges_.begin());
  }

  int size() const { return size_; }
  Point vertex(int v) const {
    Point x;
    for (int k = 0; k < N; ++k) x[k] = groups_[v >> 2][k][v & 3];
    return x;
  }
  std::array<int, 3> labels_at(int v) const {
    return {edges_[4 * v].label, edges_[4 * v + 1].label, edges_[4 * v + 2].label};
  }
  // The last group is filled up with copies of a vertex.
  const Group* begin() const { return groups_.data(); }
  const Group* end() const { return begin() + (size_ + 3) / 4; }

  // Puts each vertex v at the place that `to(v)` returns.
  template <class To>
  void move_vertices(To to) {
    for (int v = 0; v < size_; ++v) place(v, to(v));
    pad();
  }
  // Gives each facet, as its label, its place in the order of `for_facets`.
  void number_facets() {
    int number = 0;
    for_outlines([&](int edge) { edges_[edge].label = number; }, [&](int, int) { ++number; });
  }

  double least(const Plane& plane) const {
    Four lowest = infinity;
    for (const Group& group : *this) lowest = min(lowest, plane.at(group));
    return lowest.least();
  }

  void clip(const Plane& plane, int label) {
    const int old = size_;
    reserve(5 * old / 2);
    int lost = 0, made = 0;
    for (int first = 0; first < old; first += 4) {
      const Four heights = heights_[first >> 2] = plane.at(groups_[first >> 2]);
#pragma GCC unroll 4
      for (int k = 0; k < 4; ++k) slots_[lost] = first + k, lost += heights[k] < 0;
    }
    while (lost > 0 && slots_[lost - 1] >= old) --lost;
    if (lost == 0) return;
    for (int r = 0; r < lost; ++r) {
#pragma GCC unroll 3
      for (int k = 0; k < 3; ++k) {
        const int edge = 4 * slots_[r] + k, back = edges_[edge].twin;
        const bool crosses = !(height(back >> 2) < 0);
        crossings_[made].edge = edge, crossings_[made].back = back;
        edges_[edge].twin = crosses ? ~made : back;
        made += crosses;
      }
    }
    for (int c = 0; c < made; ++c) locate(crossings_[c]), slots_[lost + c] = old + c;
    for (int c = 0; c < made; ++c) {
      const Crossing& crossing = crossings_[c];
      const int first = 4 * slots_[c];
      place(slots_[c], crossing.place);
      edges_[first].label = crossing.label, edges_[first + 1].label = edges_[crossing.back].label;
      edges_[first + 2].label = label;
      join(first, crossing.back), join(first + 1, 4 * slots_[crossing.next] + 2);
    }
    for (size_ += std::max(made - lost, 0); lost > made;) move(--size_, slots_[--lost]);
    pad();
    SDOT_ASSERT(is_valid());
  }

  // Whether the edges pair up, and each keeps its label all round its facet.
  bool is_valid() const {
    for (int edge = 0; edge < 4 * size_; edge += edge % 4 == 2 ? 2 : 1) {
      const int twin = edges_[edge].twin;
      if (twin < 0 || twin >= 4 * size_ || edges_[twin].twin != edge) return false;
      if (edges_[turned(twin)].label != edges_[edge].label) return false;
    }
    return true;
  }

  // Calls visit(label, vertices, size) for each facet, counter-clockwise from outside.
  template <class Visit>
  void for_facets(Visit visit) {
    for_outlines([](int) {},
                 [&](int first, int size) { visit(edges_[first].label, slots_.data(), size); });
  }

 private:
  // Those that leave vertex v are 4 v, 4 v + 1 and 4 v + 2.
  struct HalfEdge {
    int twin, label;
  };

  // Where an edge from a lost vertex comes back. That edge's twin is then ~ its number.
  struct Crossing {
    Point place;
    int edge, back, label;
    int next;  // round the facet of `back`
  };

  // Goes round each facet, and lists its vertices in `slots_`.
  template <class Edge, class Facet>
  void for_outlines(Edge visit_edge, Facet visit_facet) {
    for (int v = 0; v < size_; ++v) seen(v) = 0;
    for (int v = 0; v < size_; ++v) {
      while (seen(v) != 7) {
        const int first = 4 * v + __builtin_ctz(~seen(v));
        int corners = 0, edge = first;
        do {
          seen(slots_[corners++] = edge >> 2) |= 1 << (edge & 3), visit_edge(edge);
          edge = turned(edges_[edge].twin);
        } while (edge != first);
        visit_facet(first, corners);
      }
    }
  }

  static int turned(int edge) { return edge + 1 - 3 * (edge >> 1 & 1); }
  int& seen(int v) { return edges_[4 * v + 3].label; }
  double height(int v) const { return heights_[v >> 2][v & 3]; }
  void join(int a, int b) { edges_[a].twin = b, edges_[b].twin = a; }
  void place(int v, const Point& x) {
    for (int k = 0; k < N; ++k) groups_[v >> 2][k].set(v & 3, x[k]);
  }

  void reserve(int vertices) {
    if (count(slots_) >= vertices + 4) return;
    const int room = 2 * vertices + 16;
    groups_.resize(room / 4), heights_.resize(room / 4), edges_.resize(4 * room);
    slots_.resize(room), crossings_.resize(room);
  }

  void pad() {
    if (size_ > 0)
      for (int k = 0; k < 3; ++k) place(size_ + k, vertex(0));
  }

  void locate(Crossing& crossing) const {
    const int kept = crossing.back >> 2, lost = crossing.edge >> 2;
    const double share = height(kept) / (height(kept) - height(lost));
    const Point from = vertex(kept), to = vertex(lost);
    for (int k = 0; k < N; ++k) crossing.place[k] = from[k] + share * (to[k] - from[k]);
    crossing.label = edges_[crossing.edge].label;
    int onward = edges_[turned(crossing.edge)].twin;
    while (onward >= 0) onward = edges_[turned(onward)].twin;
    crossing.next = ~onward;
  }

  void move(int from, int to) {
    if (from == to) return;
    place(to, vertex(from));
    for (int k = 0; k < 3; ++k) {
      edges_[4 * to + k] = edges_[4 * from + k];
      edges_[edges_[4 * to + k].twin].twin = 4 * to + k;
    }
  }

  int size_ = 0;
  std::vector<Group> groups_;
  std::vector<HalfEdge> edges_;
  std::vector<Four> heights_;
  std::vector<Crossing> crossings_;
  std::vector<int> slots_;  // the lost vertices, then free ones
};

inline Vec3 as_vec(const std::array<double, 3>& x) { return {x[0], x[1], x[2]}; }
inline std::array<double, 3> as_point(Vec3 x) { return {x.x, x.y, x.z}; }

// Keeps where a coordinate is above a bound if the side is 1, and below it if that is −1.
inline Polyhedron<3>::Plane half_space(int axis, double side, double bound) {
  Polyhedron<3>::Plane plane{{}, -side * bound};
  return plane.slope[axis] = side, plane;
}

inline BoundingBox span_of(const Polyhedron<3>& shape) {
  BoundingBox span;
  for (int k = 0; k < 3; ++k) {
    Four low = infinity, high = -infinity;
    for (const auto& group : shape) low = min(low, group[k]), high = max(high, group[k]);
    span.low[k] = low.least(), span.high[k] = high.most();
  }
  return span;
}

// Of the polygon whose corners are corner(k): its area along its normal, and about its width.
template <class Corner>
std::pair<Vec3, double> area_and_width(int size, Corner corner) {
  const Vec3 apex = corner(0);
  Vec3 twice, last;
  double width = 0;
  for (int k = 1; k < size; ++k) {
    const Vec3 arm = corner(k) - apex;
    twice += cross(last, arm), last = arm, width = std::max(width, max_norm(arm));
  }
  return {0.5 * twice, width};
}

}  // namespace sdot
