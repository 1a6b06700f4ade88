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
  Vec3 corner(int face, int k) const {
    const double* x = &vertices[std::size_t(vertex_of(face, k)) * dimension];
    return {x[0], x[1], dimension == 3 ? x[2] : 0};
  }
  double value(int face, int k) const {
    return !vertex_values.empty() ? vertex_values[vertex_of(face, k)]
           : face_values.empty()  ? 1
                                  : face_values[face];
  }
};

// Means over part of a face. λ is barycentric in the caller's face, and ρ is as `Face` has it.
struct FaceMeans {
  std::array<Vec3, 4> pull{};         // ρ λ_k · 2 (x − z)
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

  // Fills in what any target has.
  void describe(Target<3>& target) const;
  // For a part of a face, whose size is that share of the mesh's.
  void add_gradient(int face, double size, const FaceMeans& means, double* gradient) const;

  MeshData data;
  Frame<3> frame;
  Values sizes;  // each face's length, area or volume, in the box frame
  double total_size = 0, total_mass = 0, second_moment = 0;

 private:
  Moments<3> moments_of(int face) const;  // in the frame as it stands
};

}  // namespace sdot
