// A mesh of tetrahedra, in a tree of boxes. A cell takes whole nodes, and cuts the rest.
#pragma once

#include "targets/mesh/mesh.h"

namespace sdot {

class Tetrahedra final : public Filling {
 public:
  Tetrahedra(const Mesh& mesh, Team& team);

  Inside read(const Cell& cell, int from, Reading* readings, BorderSums* borders) const override;
  std::vector<Vec3> outline(const Cell& cell) const override;
  void differentiate(const Polyhedra& diagram, const std::vector<Vec3>& points,
                     const Values& levels, double* gradient, Team& team) const override;

 private:
  using Place = Polyhedron<4>::Point;  // barycentric

  struct Tetrahedron {
    std::array<Vec3, 4> corners;
    Place masses;  // that it would have, were the density all over as at each corner
    int face;

    Vec3 at(const Place& place) const;
    double mass_at(const Place& place) const;
    Moments<3> moments_of(const std::array<Place, 4>& part, double share) const;
  };
  struct Branch {
    Span span;
    Moments<3> moments;
    int begin, end, children = 0;
  };
  class Search;

  const Mesh& mesh_;
  std::vector<Tetrahedron> all_;
  std::vector<Branch> branches_;
  Polyhedron<4> whole_;
};

}  // namespace sdot
