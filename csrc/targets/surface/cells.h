// Laguerre cells on a surface or a curve, as a restricted diagram (Mérigot, Meyron and Thibert
// 2018). We build no triangulation of the sites, which would have degenerate cases. We cull the
// sites down a tree of the faces, and clip each face among the few that are left.
//
// This class has all that is the same for every cost. Those in straight/ and curved/ add a clipper
// and the integrals.
#pragma once

#include "base/by_rows.h"
#include "targets/surface/samples.h"
#include "targets/surface/tile_sums.h"

namespace sdot {

// Measures the piece of a face that a further site would own. Each thread has its own.
class PieceMeter {
 public:
  virtual ~PieceMeter() = default;

  // If there is any mass, it sets `place` to somewhere in the piece.
  virtual double mass(int face, const Site3& site, const int* rivals, int size, Vec3& place) = 0;
};

// Where a trial has found that a copy of its site may have mass.
struct Reach {
  int tile, copy;
};

class SurfaceCells : public LaguerreCells<3> {
 public:
  SurfaceCells(const Surface&, std::vector<Site3> sites, const Cloud<3>&, int cells_per_tile,
               ThreadPool&);

  const Site3* sites() const final { return sites_.data(); }
  std::unique_ptr<MassMap> mass_map(ThreadPool& pool) final;
  void shrink(ThreadPool& pool) override {
    pool.for_each(count(tiles_), [&](int t) { tiles_[t] = {}; });
    stale_.clear(), tiles_ = std::vector<TileSums>(), facets_ = Buffer<FacetShare>(),
                    facet_sums_ = {}, samples_.reset();
  }
  std::vector<int> owners(const std::vector<Vec3>& places, ThreadPool& pool) const final;
  Vec3 try_site(Site3& site, const RootFinder& finder, int& near_site) const final;

  std::vector<int> placed;  // the sites that have a weight yet

 protected:
  friend class SurfaceMassMap;
  friend class SurfaceTrial;

  // Fills in `tiles_` for those that are listed.
  virtual void sum_tiles(const std::vector<int>& listed, ThreadPool& pool) = 0;
  virtual std::unique_ptr<PieceMeter> meter() const = 0;

  void cull_if_needed(ThreadPool& pool);
  void sum_stale_tiles(ThreadPool& pool);
  // Calls add(tile, share) for all shares, and for those of one site in order.
  template <class Add>
  void add_up_shares(ThreadPool& pool, Add add) const {
    using Place = std::pair<int, int>;
    by_rows<Place>(count(tiles_), size_, pool, [&](int t, auto&& emit) {
      for (int k = 0; k < count(tiles_[t].shares); ++k) emit(tiles_[t].shares[k].site, Place{t, k});
    })([&](int, Place at) { add(at.first, tiles_[at.first].shares[at.second]); });
  }
  int site_of(int copy) const { return copy < size_ ? copy : copy % size_; }
  Vec3 shift_of(int copy) const { return shifts_[copy < size_ ? 0 : copy / size_]; }

  const Surface& surface_;
  const std::shared_ptr<const Bvh> tree_;
  const std::shared_ptr<const Cost> cost_;
  const int size_;
  // In a periodic box, all sites come again for each of the further shifts by whole periods.
  const std::vector<Vec3> shifts_;
  std::vector<Site3> sites_;
  Tiling tiling_;
  std::vector<TileSums> tiles_;
  PairSums<FacetShare> facet_sums_;
  Buffer<FacetShare> facets_;  // their entries, added up
  std::vector<char> stale_;    // for each tile; empty if the sites must be culled anew
  mutable std::optional<TileSamples> samples_;
};

}  // namespace sdot
