// A grid of voxels, and its exact integrals over the facets of cells.
//
// By the divergence theorem, a cell's mass is the flux through its facets of the mass in the row up
// to each place. So a cell costs the voxels that its facets cross.
#pragma once

#include "base/lazy.h"
#include "targets/grid_elements.h"
#include "targets/solid/solid.h"
#include "targets/volume/slicer.h"

namespace sdot {

class Volume final : public Solid {
 public:
  // Values run fastest along the first axis. Voxel (x, y, z) has its centre so many `steps` from
  // that of the `first`. If any axis of space is periodic, each step must run along one.
  Volume(const double* values, Patch shape, Vec3 first, std::array<Vec3, 3> steps, bool linear,
         std::array<bool, 3> periodic, ThreadPool& pool);
  Volume(const Volume& fine, Grid grid);  // a coarser copy

  Interior integrate(const Cell& cell, int from, Detail detail, FacetMeans* means,
                     FacetSums* sums) const override;
  double cost(const Cell& cell, Vec3 point) const override;
  std::unique_ptr<SolidCells> make_cells(std::vector<Site3> sites, bool balls) const override;
  void differentiate(const StraightCells<3>&, const Polyhedra&, const Potential<3>& phi, Parts,
                     double* gradient, ThreadPool&) const override;
  std::unique_ptr<Elements<3>> elements_of(const StraightCells<3>&,
                                           const Polyhedra&) const override;

 private:
  class Slab;
  class Voxels;
  class NodeIntegrator;
  class Points;
  class Flux;
  class VolumeCells;
  template <Detail detail, class Lanes>
  class FacetIntegrator;

  void place_grid();
  std::vector<Stretch<3>> stretches() const;  // in the order of the affine's first three rows

  // As `integrate`: for a cell that may reach beyond a periodic box, for one within the box, and
  // for that by quadrature points.
  Interior integrate_parts(const Cell&, int from, Detail, FacetMeans*, FacetSums*) const;
  Interior integrate_in_box(const Cell&, int from, Detail, FacetMeans*, FacetSums*) const;
  Interior integrate_by_points(const Cell&, Detail, FacetMeans*, FacetSums*) const;
  Square<3> second_moment_of(const Cell&, Vec3 centre) const;
  const Values& square_prefixes() const {
    return square_prefixes_.get([&] { return grid_.square_prefixes(); });
  }
  template <Detail detail>
  void integrate_facets(const Cell& cell, int from, FacetMeans* means, FacetSums* sums) const;
  std::unique_ptr<Target> make_coarser(ThreadPool& pool) const override;
  Four to_grid(Vec3 x) const {
    return x.x * rates_[0] + x.y * rates_[1] + x.z * rates_[2] + origin_;
  }
  Vec3 from_grid(Four u) const {
    return combine(steps_, {u[0] - origin_[0], u[1] - origin_[1], u[2] - origin_[2]});
  }

  const Grid grid_;
  Lazy<Values> square_prefixes_;
  Patch patches_;
  std::array<Vec3, 3> steps_;  // one voxel along each axis
  std::array<Four, 3> rates_;  // the reverse
  Four origin_;                // of the box frame, on the grid
  double voxel_volume_;
  bool is_constant_ = false;
};

}  // namespace sdot
