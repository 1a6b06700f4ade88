// The parts of faces that sites own.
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

// The sites that contend for a tile, by their place in a sorted list.
struct Field {
  const Hierarchy& tree;
  const Site3* sites;
  const int* ids;

  const Site3& site(int k) const { return sites[ids[k]]; }

  // The lead of a over b at the corners of a face.
  Vec3 leads(int face, int a, int b) const {
    const Lead lead(site(a), site(b));
    const auto& corners = tree.faces[face].corners;
    return {lead(corners[0]), lead(corners[1]), tree.corners == 2 ? 0 : lead(corners[2])};
  }
};

}  // namespace sdot
