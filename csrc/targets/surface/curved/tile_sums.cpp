// The sums of Newton's steps. Thin cells reach many tiles, and each tile has many of them. So after
// a few raises, only the cells that those have changed are clipped again.
#include "targets/surface/curved/cells.h"

namespace sdot {
namespace {

// Sites are known by their place among the tile's candidates. Each thread has its own.
class TileAdder {
 public:
  TileAdder(const Surface& surface, const Tiling& tiling, int sites, double accuracy,
            KnownArcs* known)
      : tiling_(tiling),
        sites_(sites),
        accuracy_(accuracy),
        is_plain_(!tiling.has_balls && !surface.frame.box.wraps()),
        piece_(surface, tiling, accuracy, known) {}

  void sum(int t, TileSums& tile) {
    ids_ = &tiling_.tile(t).candidates;
    if (!(is_plain_ && 4 * tile.raised.size() < tile.shares.size() && update(t, tile)))
      reset(), piece_.chosen.clear(), add_chosen(t);
    tile.shares.clear(), tile.entries.clear();
    for (const auto& [_, copy, mass, size, rounding, boundary, first] : shares_)
      if (copy >= 0)
        tile.shares.push_back(
            {copy % sites_, copy, std::max(mass, 0.0), std::max(size, 0.0), rounding, boundary});
    for (const FacetShare& facet : facets_)
      tile.entries.push_back(
          {{{id(facet.i) % sites_, id(facet.j) % sites_, std::max(facet.weight, 0.0)},
            std::max(facet.uniform, 0.0)},
           {}});
  }

 private:
  int id(int k) const { return (*ids_)[k]; }
  int place_of(int copy) const {
    return int(std::lower_bound(ids_->begin(), ids_->end() - 1, copy) - ids_->begin());
  }
  void reset() { shares_.assign(ids_->size(), {-1, -1}), facets_.reset(count(*ids_)); }

  // Each facet comes twice, as each of its cells sees it.
  void add_chosen(int t) {
    const auto add = [&](int k, double mass, double size) {
      shares_[k].copy = id(k), shares_[k].mass += mass, shares_[k].size += size,
      shares_[k].rounding += 2 * epsilon * mass;
      return true;
    };
    const auto add_piece = [&] {
      Share& share = shares_[piece_.site()];
      for (int a = 0; a < count(piece_.arcs); ++a) {
        const ArcSums& along = piece_.sums[a];
        add(piece_.site(), along.mass, along.area), share.rounding += along.rounding;
        if (piece_.is_on_ball(piece_.arcs[a])) {
          share.boundary += along.jacobian;
        } else if (piece_.arcs[a].rival >= 0) {
          FacetShare& facet = facets_.between(piece_.site(), piece_.rival_of(piece_.arcs[a]));
          facet.weight += along.jacobian / 2, facet.uniform += along.uniform_jacobian / 2;
        }
      }
    };
    piece_.sweep(t, add_piece, add);
  }

  // Clips the raised cells and their neighbours, and then further rings of the earlier neighbours,
  // until the sizes add up as they did. Returns false if they never do.
  bool update(int t, const TileSums& tile) {
    constexpr int most_rings = 4;
    reset();
    std::vector<char> is_done(ids_->size()), &chosen = piece_.chosen = is_done;
    for (const int copy : tile.raised) chosen[place_of(copy)] = true;
    for (int ring = 0;; ++ring) {
      add_chosen(t);
      double gained = 0;
      for (int k = 0; k < count(chosen); ++k)
        is_done[k] |= std::exchange(chosen[k], false), gained += shares_[k].size;
      for (const Share& old : tile.shares) gained -= is_done[place_of(old.copy)] * old.size;
      if (ring && std::abs(gained) <= (accuracy_ + 16 * epsilon) / sites_) break;
      if (ring == most_rings) return false;
      const auto link = [&](int a, int b) {
        chosen[a] |= is_done[b] && !is_done[a], chosen[b] |= is_done[a] && !is_done[b];
      };
      for (const FacetShare& old : tile.entries) link(place_of(old.i), place_of(old.j));
      for (const FacetShare& facet : facets_) link(facet.i, facet.j);
    }
    for (const Share& old : tile.shares)
      if (const int k = place_of(old.copy); !is_done[k]) shares_[k] = old;
    for (const FacetShare& old : tile.entries) {
      const int a = place_of(old.i), b = place_of(old.j);
      if ((is_done[a] && is_done[b]) || id(a) != old.i || id(b) != old.j) continue;
      FacetShare& facet = facets_.between(a, b);
      facet.weight = old.weight, facet.uniform = old.uniform;
    }
    return true;
  }

  const Tiling& tiling_;
  const int sites_;
  const double accuracy_;
  const bool is_plain_;  // if so, the sizes add up to the tile's, and each site has one copy
  CurvedPieces piece_;
  const std::vector<int>* ids_ = nullptr;
  std::vector<Share> shares_;
  PairMap<FacetShare> facets_;
};

}  // namespace

void CurvedCells::sum_tiles(const std::vector<int>& listed, ThreadPool& pool) {
  tiling_.for_tiles(listed, pool, [&] {
    return [&, adder = TileAdder(surface_, tiling_, size_, accuracy_, known_arcs())](
               int t) mutable { adder.sum(t, tiles_[t]); };
  });
}

}  // namespace sdot
