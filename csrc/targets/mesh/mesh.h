// Segments, triangles or tetrahedra, in the plane or in space, as a probability measure.
#pragma once

#include <cstdint>
#include <mutex>

#include "solve/cells.h"
#include "targets/mesh/tiling.h"
#include "targets/solid/filling.h"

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

class Mesh final : public Target<3> {
 public:
  // Null if there is no mass.
  static std::shared_ptr<const Mesh> make(MeshData data, Team& team);

  std::unique_ptr<Cells<3>> cells(std::vector<Site3> sites, const Cloud<3>& cloud,
                                  Team& team) const override;
  std::unique_ptr<Cells<3>> cells_after(const Cells<3>& earlier, const std::vector<int>& now,
                                        std::vector<Site3> sites, const Cloud<3>& cloud,
                                        Team& team) const override;
  std::unique_ptr<Cells<3>> fixed_cells(Cloud<3>& cloud, Team& team) const override;
  // For a part of a face, whose size is that share of the mesh's.
  void add_gradient(int face, double size, const FaceMeans& means, double* gradient) const;

  MeshData data;
  Values sizes;  // each face's length, area or volume, in the box frame
  double total_size = 0, total_mass = 0;

 private:
  Face face(int f) const;
  std::shared_ptr<const Hierarchy> hierarchy(int cells, Team& team) const;

  std::unique_ptr<Filling> tetrahedra_;  // those go without a hierarchy
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const Hierarchy> latest_;
};

class MeshCells final : public Cells<3> {
 public:
  MeshCells(const Mesh& mesh, std::shared_ptr<const Hierarchy> tree, std::vector<Site3> sites,
            int cells_per_tile, bool balls)
      : mesh_(mesh),
        tree_(std::move(tree)),
        sites_(std::move(sites)),
        placed_(up_to(count(sites_))),
        tiling_(*tree_, count(sites_), cells_per_tile, balls) {}

  Site3* sites() override { return sites_.data(); }
  std::unique_ptr<Scales> scales(const Claims& claims, Team& team) override;
  Integrals<3> integrate(Team& team) const override;
  std::unique_ptr<Cells> clone() const override { return std::make_unique<MeshCells>(*this); }
  std::unique_ptr<Cells> refined(const Integrals<3>& integrals, std::vector<Site3> sites,
                                 const std::vector<int>& kept, int group, bool timid,
                                 Team& team) const override;
  std::vector<int> owners(const std::vector<Vec3>& places, Team& team) const override {
    return winners(sites_, places, team);
  }
  std::vector<std::vector<Vec3>> outlines(Team& team) const override;
  Vec3 sprout(Site3& site, double mass, int& near_site, Team& team) const override;
  void differentiate(const std::vector<Vec3>& points, const Values& levels, double everywhere,
                     double* gradient, Team& team) const override;

 private:
  friend class MeshScales;

  const Mesh& mesh_;
  std::shared_ptr<const Hierarchy> tree_;
  std::vector<Site3> sites_;
  std::vector<int> placed_;  // the sites that have a weight yet
  mutable Tiling tiling_;    // as of the last weighing or integration
};

}  // namespace sdot
