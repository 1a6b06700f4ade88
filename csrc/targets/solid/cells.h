// Power cells in a solid, of voxels or of tetrahedra: its side of the seam.
#pragma once

#include "diagrams/contest.h"
#include "targets/solid/survey.h"

namespace sdot {

class SolidCells final : public Cells<3> {
 public:
  // They are the start of a cloud of `final_size` sites if they have fewer.
  SolidCells(const Filling& exact, std::vector<Site3> sites, int final_size, Team& team)
      : exact_(exact),
        filling_(count(sites) < final_size ? exact.blurred(count(sites), team) : exact),
        final_size_(final_size),
        diagram_(exact.hull, std::move(sites)) {}

  Site3* sites() override { return diagram_.sites.data(); }
  std::unique_ptr<Scales> scales(const Claims& claims, Team& team) override;
  Integrals<3> integrate(Team& team) const override;
  std::unique_ptr<Cells> clone() const override { return std::make_unique<SolidCells>(*this); }
  std::unique_ptr<Cells> refined(const Integrals<3>& integrals, std::vector<Site3> sites,
                                 const std::vector<int>& kept, int group, bool timid,
                                 Team& team) const override;
  std::vector<int> owners(const std::vector<Vec3>& places, Team& team) const override {
    return winners(diagram_.sites, places, team);
  }
  std::vector<std::vector<Vec3>> outlines(Team& team) const override;
  Vec3 sprout(Site3& site, double mass, int& near_site, Team& team) const override;
  void differentiate(const std::vector<Vec3>& points, const Values& levels, double,
                     double* gradient, Team& team) const override {
    filling_.differentiate(diagram_, points, levels, gradient, team);
  }

 private:
  const Filling &exact_, &filling_;
  int final_size_;
  mutable Polyhedra diagram_;  // as of the last weighing or integration
};

// The weight at which one cell holds a given mass, with all others fixed.
class SolidInflater {
 public:
  SolidInflater(const Filling& filling, const Polyhedra& diagram)
      : diagram_(diagram), reader_(filling) {}

  // Raises the weight of a site in the place of `self`, until it holds about `goal`.
  void inflate(Site3& site, int self, double goal, Weight ceiling = {infinity, 0});

 private:
  const Polyhedra& diagram_;
  Survey<double>::Reader reader_;
  std::vector<int> rivals_;
};

}  // namespace sdot
