// Segments or triangles as a target, and the restricted power diagram on them (Mérigot, Meyron and
// Thibert 2018). We build no triangulation of the sites, which would have degenerate cases. We cull
// the sites down a tree of the faces, and clip each face among the few that are left.
#pragma once

#include "targets/mesh/samples.h"
#include "targets/mesh/simplices.h"
#include "targets/mesh/tile_sums.h"

namespace sdot {

// Null if there is no mass.
std::shared_ptr<const AnyTarget> make_mesh(MeshData data, ThreadPool& pool);
std::shared_ptr<const AnyTarget> make_tetrahedra(Simplices mesh, ThreadPool& pool);

// Null unless it is segments or triangles.
const Simplices* simplices_of(const AnyTarget& target);

class MeshCells final : public LaguerreCells<3> {
 public:
  MeshCells(const Simplices& mesh, std::shared_ptr<const Bvh> tree, std::vector<Site3> sites,
            int cells_per_tile, bool balls)
      : mesh_(mesh),
        tree_(std::move(tree)),
        sites_(std::move(sites)),
        placed_(up_to(count(sites_))),
        tiling_(*tree_, count(sites_), cells_per_tile, balls) {}

  const Site3* sites() const override { return sites_.data(); }
  std::unique_ptr<MassMap> mass_map(ThreadPool& pool) override;
  Integrals<3> integrate(ThreadPool& pool) override;
  void shrink() override {
    stale_.clear(), tiles_ = std::vector<TileSums>(), facets_ = PairMap<FacetShare>();
  }
  Integrals<3> facets_with_spreads(ThreadPool& pool) const override;
  std::vector<int> owners(const std::vector<Vec3>& places, ThreadPool& pool) const override {
    return owners_of(sites_, places, pool);
  }
  std::vector<std::vector<Vec3>> outlines(ThreadPool& pool) const override;
  Vec3 try_site(Site3& site, const RootFinder& finder, int& near_site) const override;
  double cost(const std::vector<Vec3>& points, ThreadPool& pool) const override;
  void differentiate(const Potential<3>& phi, double* gradient, ThreadPool& pool) const override;

 private:
  friend class Mesh;
  friend class MeshMassMap;

  void cull(ThreadPool& pool);
  void sum_stale_tiles(ThreadPool& pool);
  template <bool for_facets>
  Integrals<3> clip_and_integrate(ThreadPool& pool) const;
  // Each trial lists in `reached`, for its site, the tiles that the cell may reach.
  std::unique_ptr<TrialCell> trial_cell(TileSamples& samples, std::vector<int>* reached) const;

  const Simplices& mesh_;
  std::shared_ptr<const Bvh> tree_;
  std::vector<Site3> sites_;
  std::vector<int> placed_;  // the sites that have a weight yet
  Tiling tiling_;
  std::vector<TileSums> tiles_;
  PairMap<FacetShare> facets_;  // their entries, added up
  std::vector<char> stale_;     // for each tile; empty if the sites must be culled anew
};

}  // namespace sdot
