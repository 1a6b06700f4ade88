// The cells of the quadratic cost on a mesh. Their facets are flat, so their pieces are polygons.
#pragma once

#include "targets/straight_cells.h"
#include "targets/surface/cells.h"

namespace sdot {

class PolygonCells final : public StraightCells<3, SurfaceCells> {
 public:
  PolygonCells(const Surface& surface, const Simplices& mesh, std::vector<Site3> sites,
               const Cloud<3>& cloud, int cells_per_tile, ThreadPool& pool)
      : StraightCells(surface, std::move(sites), cloud, cells_per_tile, pool), mesh_(mesh) {}

  Integrals<3> integrate(ThreadPool& pool) override;
  Integrals<3> facets_with_spreads(const Integrals<3>&, ThreadPool& pool) const override;
  double squared_distances(const std::vector<Vec3>& points, ThreadPool& pool) const override;
  std::vector<std::vector<Vec3>> outlines(ThreadPool& pool) const override;
  void differentiate(const Potential<3>& phi, Parts, double* gradient, ThreadPool&) const override;
  std::unique_ptr<Elements<3>> elements() const override;

 private:
  void sum_tiles(const std::vector<int>& listed, ThreadPool& pool) override;
  std::unique_ptr<PieceMeter> meter() const override;
  template <bool for_facets>
  Integrals<3> clip_and_integrate(ThreadPool& pool) const;

  const Simplices& mesh_;
};

}  // namespace sdot
