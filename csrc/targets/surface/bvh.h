// A bounding volume hierarchy of a mesh's faces, with oriented boxes (Gottschalk, Lin and Manocha
// 1996). Faces are first split until none is longer than a few cells. A node has up to eight
// children and a leaf up to eight faces, so that vector instructions can work on all at once.
#pragma once

#include "base/buffer.h"
#include "base/kd_tree.h"
#include "diagrams/bounds.h"
#include "diagrams/power_difference.h"
#include "targets/mesh/simplices.h"

namespace sdot {

// A triangle, whose places are given by barycentric coordinates. Or a segment, whose third corner
// and density are zero: it stands for a unit square along whose third coordinate nothing changes.
// So the same code clips and integrates both.
struct Face {
  std::array<Vec3, 3> corners;
  Vec3 density;  // at the corners: the mass that the face would have, were it so all over

  Vec3 at(Vec3 place) const { return combine(corners, place); }
  // ∫ x ρ over the triangle between three places, were it as large as the face.
  Vec3 first_over(Vec3 a, Vec3 b, Vec3 c) const {
    const Vec3 masses = (1.0 / 12) * Vec3{dot(density, a), dot(density, b), dot(density, c)};
    const double sum = masses.x + masses.y + masses.z;
    return at((sum + masses.x) * a + (sum + masses.y) * b + (sum + masses.z) * c);
  }
};

// Where a face comes from.
struct Origin {
  int face;     // the caller's
  double size;  // its share of the mesh's length or area
  // Barycentric, in the caller's face. They come from a few halvings, so floats hold them exactly.
  std::array<std::array<float, 3>, 3> corners;

  Vec3 at(Vec3 place) const {
    Vec3 sum;
    for (int k = 0; k < 3; ++k) sum += place[k] * Vec3{corners[k][0], corners[k][1], corners[k][2]};
    return sum;
  }
};

struct Node {
  int begin = 0, end = 0;  // its faces
  int first_child = 0, children = 0;
  int data = 0;  // its place in `Bvh::leaves`, or that of its children's boxes in `Bvh::boxes`
  int box = 0;   // eight times the place of its own box, plus the lane
  double mass = 0, size = 0;
  Vec3 first;  // ∫ x ρ
};

// The faces of a leaf. Spare lanes repeat the last face, without size or mass.
struct EightFaces {
  std::array<EightVectors, 3> corners;
  EightVectors density;
  Eight sizes;
};

struct Bvh {
  static constexpr int leaf_size = 8;

  // Fit for about `cells` cells, with faces that are at most so many of those long. The mesh has
  // segments or triangles.
  Bvh(const Simplices& mesh, int cells, double face_length, ThreadPool& pool);

  // Whether it is the very tree that would be made for those, so that no result depends on what a
  // target has served before.
  bool serves(int wanted, double length) const {
    return is_cut ? wanted == cells && length == face_length
                  : wanted <= cells && length >= face_length;
  }

  // Whether each box holds the faces of its node.
  bool is_valid() const;

  OrientedBox bounds(const Node& node) const { return boxes[node.box / 8].get(node.box % 8); }
  Vec3 probe(const Node& node) const { return boxes[node.box / 8].probes.get(node.box % 8); }
  // Starts to read what culling will need of a node.
  void prefetch(const Node& node) const {
    const void* const data =
        node.children ? static_cast<const void*>(&boxes[node.data]) : &leaves[node.data];
    for (std::size_t byte = 0; byte < sizeof(EightFaces); byte += 64)
      __builtin_prefetch(static_cast<const char*>(data) + byte);
  }

  // Barycentric; a segment's third coordinate does not matter.
  Vec3 middle() const { return corners == 2 ? Vec3{0.5, 0.5, 0} : Vec3{1.0 / 3, 1.0 / 3, 1.0 / 3}; }
  double mass_of(const Face& face) const { return dot(face.density, middle()); }
  Vec3 first_of(const Face& face) const {
    const Vec3 weights = face.density + corners * mass_of(face) * Vec3{1, 1, 1};
    return face.at(weights) / (corners * (corners + 1));
  }

  // The power of b less that of a, at the corners of a face.
  Vec3 differences(int face, const Site3& a, const Site3& b) const {
    return PowerDifference(a, b).at_corners(faces[face].corners, corners);
  }

  int corners, cells;
  double face_length, total_size;
  std::atomic<bool> is_cut = false;  // a face or a leaf was too large for the cells
  Buffer<Face> faces;
  Buffer<Origin> origins;
  Buffer<double> sizes;  // those of the origins, close together
  std::vector<Node> nodes;
  Buffer<EightBoxes> boxes;
  Buffer<EightFaces> leaves;

 private:
  struct Centre;

  double edge_limit(const Simplices& mesh, ThreadPool& pool) const;
  std::vector<KdNode> sort(Buffer<Centre>& centres, ThreadPool& pool);
  int divide(Centre* first, int size);
  void widen(const std::vector<KdNode>& binary);
  void fill_nodes(ThreadPool& pool);
  void fill_leaf(Node& node);
  OrientedBox fit(const Node& node) const;
};

}  // namespace sdot
