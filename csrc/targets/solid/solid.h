// A target that fills a volume: voxels or tetrahedra. Its cells are polyhedra, and each kind only
// says how to integrate over one.
#pragma once

#include "diagrams/polyhedra.h"
#include "targets/facet_sums.h"
#include "targets/straight_cells.h"

namespace sdot {

// Means over a facet, which serve the cells on both sides of it.
struct FacetMeans {
  Moments<3> column;   // of the line that ends there, in the direction `Solid::along`
  double density = 0;  // within any ball
  double share = 1;    // of the facet that lies in that
};

// What a cell holds besides its columns.
struct Interior {
  Moments<3> moments;
  double rounding = 0;
  // These two are for balls: the volume within it, and the sums of ρ dσ on its sphere.
  double size = 0;
  FacetSums boundary{};
};

// What an integration must find. Only Hessians need the spreads of the facets, and they need no
// more of the cells.
enum class Detail { masses, moments, spreads };

class SolidCells;

class Solid : public Target<3> {
 public:
  Solid() { dimension = support_dimension = 3; }

  const Target<3>* as_surface() const override { return nullptr; }
  Cells<3> cells(std::vector<Site3> sites, const Cloud<3>&, ThreadPool&) const override;
  Cells<3> refined_cells(const Solved<3>& coarse, std::vector<Site3> sites,
                         const std::vector<int>& kept, const Cloud<3>&, ThreadPool&) const override;
  Cells<3> moved_cells(const LaguerreCells<3>* earlier, const std::vector<int>& now,
                       std::vector<Site3> sites, const Cloud<3>&, ThreadPool&) const override;

  virtual std::unique_ptr<SolidCells> make_cells(std::vector<Site3> sites, bool balls) const;

  // A cell holds its interior and, for each facet, the column times the facet's area · `along`.
  // Facets with neighbours before `from` may be left out. The `sums` are of ρ dσ, times any factor,
  // and are not there for masses.
  virtual Interior integrate(const Cell&, int from, Detail, FacetMeans* means,
                             FacetSums* sums) const = 0;
  // ∫ |x − point|² dν over a cell, as a sum of positive terms.
  virtual double cost(const Cell&, Vec3 point) const = 0;
  // The corners of the simplices that a cell is given as, unless it has `FilledCells::sides`.
  virtual std::vector<Vec3> outline(const Cell&) const { return {}; }
  // As in `LaguerreCells`, for cells with that diagram.
  virtual void differentiate(const StraightCells<3>&, const Polyhedra&, const Potential<3>& phi,
                             Parts, double* gradient, ThreadPool&) const = 0;
  virtual std::unique_ptr<Elements<3>> elements_of(const StraightCells<3>&,
                                                   const Polyhedra&) const = 0;

  Parallelepiped domain;
  Vec3 along;
  bool has_whole_seconds = false;  // as in `Integrals`
};

// What turns ∫ ρ dσ over a facet into its entry in the Jacobian.
inline double jacobian_scale(const Polyhedra& diagram, int i, int label) {
  return 0.5 / norm(diagram.sites[i].position - diagram.site(label).position);
}

// A facet across a seam never does, since its two cells have different frames.
inline bool comes_before(const Cell::Facet& facet, int from) {
  return facet.neighbour >= 0 && facet.neighbour < from;
}

}  // namespace sdot
