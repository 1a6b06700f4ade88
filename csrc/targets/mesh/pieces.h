// The parts of faces that sites own, and how a visitor hears of them.
#pragma once

#include "targets/mesh/hierarchy.h"

namespace sdot {

// A visitor replaces what it needs of this. It must also have `whole(face, owner)`, and
// `triangle(face, owner, a, b, c, share)`, with barycentric corners and their share of the face.
struct Visiting {
  // If so, it may hear of triangles whose shares are negative.
  static constexpr bool adds_up = true;

  // Whether it has dealt with a node as a whole.
  bool takes(const Node&, const Contest::Shortlist&) { return false; }
  // Whether to go on cutting a polygon, of which `site` may own some.
  bool wants(int /*face*/, int /*site*/, const Vec3* /*corners*/, int /*size*/) { return true; }
  // `measure` is ∫ δ(p_a − p_b) over the face, if the face as a whole counts one.
  void border(int /*face*/, int /*a*/, int /*b*/, Vec3 /*from*/, Vec3 /*to*/, double /*measure*/) {}
  // These two are for balls only. The second says by how many roundings a piece may be off.
  void rim(int /*face*/, int /*owner*/, Vec3 /*place*/, double /*measure*/) {}
  void blur(int /*face*/, int /*owner*/, double /*times*/) {}
};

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

// The sites that contend for a tile, by their place in a sorted list.
struct Field {
  const Hierarchy& tree;
  const Site3* sites;
  const int* ids;

  const Site3& site(int k) const { return sites[ids[k]]; }
  Vec3 leads(int face, int a, int b) const { return tree.leads(face, site(a), site(b)); }
};

}  // namespace sdot
