// The parts of faces that sites own, and the visitors that are handed them.
#pragma once

#include "targets/surface/straight/leaf_clipper.h"

namespace sdot {

// A visitor replaces what it needs of this. It must also have `whole(face, owner)`, and
// `triangle(face, owner, a, b, c, share)`, with barycentric corners and their share of the face.
struct PieceVisitor {
  // If so, it may be handed triangles whose shares are negative.
  static constexpr bool adds_up = true;
  // Whether each facet must come exactly once, even in a grid. Newton's steps can do without.
  static constexpr bool needs_every_facet = false;
  // If so, it has `RunningSums sums`, to which whole leaves are added in place of their pieces.
  static constexpr bool takes_leaves = false;

  // Before and after each tile. Sites are then known by their place in `ids`.
  void open(int, const std::vector<int>& candidates) { ids = candidates.data(); }
  void close(int, const std::vector<int>&) {}
  const int* ids = nullptr;

  // Whether it has dealt with a node as a whole.
  bool handles_node(const Node&, const Culler::List&) { return false; }
  // `measure` is ∫ δ(p_a − p_b) over the face, if the face as a whole counts one.
  void facet(int /*face*/, int /*a*/, int /*b*/, Vec3 /*from*/, Vec3 /*to*/, double /*measure*/) {}
  // These two are for balls only. The second says by how many roundings a piece may be off.
  void boundary(int /*face*/, int /*owner*/, Vec3 /*place*/, double /*measure*/) {}
  void add_rounding(int /*face*/, int /*owner*/, double /*times*/) {}
};

template <class Visitor>
void visit_polygon(const Bvh& tree, int face, int owner, const Vec3* corners, int size,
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
void visit_whole(const Bvh& tree, int face, int owner, Visitor& visitor) {
  visit_polygon(tree, face, owner, tree.corners == 2 ? whole_segment : whole_triangle,
                tree.corners == 2 ? 4 : 3, visitor);
}

// The sites that may own part of a tile, by their place in a sorted list.
struct Candidates {
  const Bvh& tree;
  const Site3* sites;
  const int* ids;

  const Site3& site(int k) const { return sites[ids[k]]; }
  Vec3 differences(int face, int a, int b) const {
    return tree.differences(face, site(a), site(b));
  }
};

}  // namespace sdot
