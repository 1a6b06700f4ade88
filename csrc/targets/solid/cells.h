// Laguerre cells in a solid.
#pragma once

#include "costs/quadratic.h"
#include "targets/solid/integrator.h"
#include "targets/straight_cells.h"

namespace sdot {

class SolidCells : public StraightCells<3> {
 public:
  SolidCells(const Solid& solid, std::vector<Site3> sites, bool balls)
      : solid_(solid), diagram_(solid.domain, solid.frame.box, std::move(sites), balls) {}

  const Polyhedra& diagram() const { return diagram_; }
  const Site3* sites() const override { return diagram_.sites.data(); }
  std::unique_ptr<MassMap> mass_map(ThreadPool& pool) override;
  Integrals<3> integrate(ThreadPool& pool) override;
  Integrals<3> facets_with_spreads(const Integrals<3>&, ThreadPool& pool) const override;
  std::vector<int> owners(const std::vector<Vec3>& places, ThreadPool& pool) const override {
    return diagram_.owners(QuadraticCost(), places, pool);
  }
  std::vector<std::vector<Vec3>> outlines(ThreadPool& pool) const override;
  Vec3 try_site(Site3& site, const RootFinder& finder, int& near_site) const override;
  double squared_distances(const std::vector<Vec3>& points, ThreadPool& pool) const override;
  void differentiate(const Potential<3>& phi, Parts parts, double* gradient,
                     ThreadPool& pool) const override {
    solid_.differentiate(*this, diagram_, phi, parts, gradient, pool);
  }
  std::unique_ptr<Elements<3>> elements() const override {
    return solid_.elements_of(*this, diagram_);
  }

 private:
  friend class Solid;

  const Solid& solid_;
  Polyhedra diagram_;
};

// Each trial clips and integrates the polyhedron anew.
class SolidTrialCell final : public TrialCell {
 public:
  SolidTrialCell(const Solid& solid, const Polyhedra& diagram)
      : diagram_(diagram), integrator_(solid, diagram) {}

  Weight solve(int i, const RootFinder& finder) override {
    return solve(diagram_.sites[i], i, diagram_.neighbours[i], finder);
  }
  // For a site in the place of `self`, which has about these neighbours.
  Weight solve(const Site3& site, int self, std::vector<int> neighbours, const RootFinder& finder);

 private:
  const Polyhedra& diagram_;
  CellIntegrator<double> integrator_;
};

}  // namespace sdot
