// Segments, triangles or tetrahedra as the caller gives them, and the gradient in them.
#pragma once

#include "solve/target.h"

namespace sdot {

// The caller's arrays. A face of −1 is padding. There may be values on faces or on vertices.
struct MeshData {
  Values vertices, face_values, vertex_values;
  std::vector<int> faces;
  int dimension, corners;

  int size() const { return count(faces) / corners; }
  int vertex_of(int face, int k) const { return faces[std::size_t(face) * corners + k]; }
  Vec3 vertex(int v) const {
    const double* x = &vertices[std::size_t(v) * dimension];
    return {x[0], x[1], dimension == 3 ? x[2] : 0};
  }
  Vec3 corner(int face, int k) const { return vertex(vertex_of(face, k)); }
  double value(int face, int k) const {
    return !vertex_values.empty() ? vertex_values[vertex_of(face, k)]
           : face_values.empty()  ? 1
                                  : face_values[face];
  }
};

// The longest edge of a face: the corner that it starts at, and its squared length.
inline std::pair<int, double> longest_edge(const std::array<Vec3, 3>& face, int corners) {
  const auto& [a, b, c] = face;
  if (corners == 2) return {0, norm2(b - a)};
  const double x = norm2(b - a), y = norm2(c - b), z = norm2(a - c), most = std::max({x, y, z});
  return {(x < most) * (1 + (y < most)), most};
}

// Means over part of a face. λ is barycentric in the caller's face, and ρ is as `Face` has it.
struct FaceMeans {
  std::array<Vec3, 4> pull{};         // ρ λ_k ∇φ
  std::array<double, 4> potential{};  // φ λ_k
  double cost = 0;                    // ρ φ

  void add(const std::array<double, 4>& shares, Vec3 arm, double level, double weight,
           double density) {
    const double weighted = weight * (norm2(arm) - level);
    for (int k = 0; k < 4; ++k)
      pull[k] += 2 * weight * density * shares[k] * arm, potential[k] += weighted * shares[k];
    cost += weighted * density;
  }
};

struct Simplices {
  Simplices(MeshData given, ThreadPool& pool);

  Vec3 place(int face, int k) const { return places[data.vertex_of(face, k)]; }
  // The gradient of the logarithm of a face's size in corner k, in the caller's frame.
  Vec3 growth(int face, int k) const;
  int parameters() const {
    return count(data.vertices) + count(data.face_values) + count(data.vertex_values);
  }
  // Calls visit(face, its share of the mass) for the caller's faces that this one stands for.
  template <class Visit>
  void for_twins(int face, Visit visit) const {
    if (twins_.empty()) return visit(face, 1.0);
    for (; face >= 0; face = twins_[face].next) visit(face, twins_[face].share);
  }
  // Fills in what any target has.
  void describe(Target<3>& target) const;
  // Of segments or triangles, at least about so many.
  std::vector<PointMass> point_masses(int parts, ThreadPool& pool) const;
  // For a part of a face, whose size is that share of the mesh's.
  void add_gradient(int face, double size, const FaceMeans& means, double* gradient) const;

  // The same for a potential that is constant all over the mesh.
  void add_constant(double potential, double* gradient) const;

  MeshData data;
  Frame<3> frame;
  Buffer<Vec3> places;  // the vertices, in the box frame
  Values sizes;         // each face's length, area or volume, in the box frame
  double total_size = 0, total_mass = 0, second_moment = 0;
  double concentration = 0;  // ∫ ρ², which is one over the size if the density is uniform

 private:
  void merge_twins(ThreadPool& pool);
  Moments<3> moments_of(int face) const;  // in the frame as it stands

  // Faces with equal corners and face values are one face to the backend, as are the patches of
  // equal samples. The first has all their mass, and the others no size. Empty if there are none.
  struct Twin {
    int next = -1;
    double share = 1;  // of that mass
  };
  std::vector<Twin> twins_;
};

}  // namespace sdot
