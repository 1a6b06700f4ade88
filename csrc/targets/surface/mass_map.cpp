// The masses of cells on a surface. They are summed tile by tile, so that after a raise only the
// tiles that the cell reaches are clipped again.
#include "targets/surface/secants.h"
#include "targets/surface/slacks.h"
#include "targets/surface/trial_cell.h"

namespace sdot {

class SurfaceMassMap final : public MassMap {
 public:
  SurfaceMassMap(SurfaceCells& cells, ThreadPool& pool)
      : cells_(cells),
        tiling_(cells.tiling_),
        sites_(cells.sites_.data()),
        size_(cells.size_),
        pool_(pool),
        tiles_(cells.tiles_),
        stale_(cells.stale_),
        reached_(size_) {}

  void set_weights(const std::vector<Weight>& weights) override {
    pool_.for_each(size_, [&](int i) { set_weight(i, weights[i]); });
    stale_.clear();
  }

  void raise(int i, Weight weight) override {
    set_weight(i, weight);
    for (const auto [t, copy] : reached_[i]) {
      std::vector<int>& candidates = tiling_.edit_candidates(t);
      // A raise gives nothing to a site that had nothing, so those need not be culled again.
      if (!std::exchange(stale_[t], 1) && !tiling_.has_balls && !tiles_[t].shares.empty()) {
        candidates.clear();
        for (const Share& share : tiles_[t].shares) candidates.push_back(share.copy);
      }
      const auto at = std::lower_bound(candidates.begin(), candidates.end(), copy);
      if (at == candidates.end() || *at != copy) candidates.insert(at, copy);
      tiles_[t].raised.push_back(copy), cells_.samples_->forget(t);
    }
  }

  std::vector<int> rebuild() override {
    if (count(cells_.placed) == size_) return {};
    cells_.cull_if_needed(pool_);
    return place_all(cells_.placed, size_);
  }

  void measure() override {
    cells_.sum_stale_tiles(pool_);
    add_up_cells();
    add_rounding_of_facets();
  }

  void jacobian(Jacobian& jacobian) override {
    const int facets = count(cells_.facets_);
    Buffer<JacobianEntry> entries(facets + size_ - 1);
    pool_.for_each(facets, [&](int f) { entries[f] = cells_.facets_[f]; }, 4 * block_size);
    // The surface may be in pieces. So sites that follow each other also count as neighbours under
    // a uniform density, as if their cells stretched over any gap between them.
    pool_.for_each(
        size_ - 1,
        [&](int i) {
          const int j = i + 1;
          const OrientedBox a = home_of(i), b = home_of(j);
          const double length = norm(a.probe - b.probe) + norm(a.axes[2]) + norm(b.axes[2]);
          const double section = std::max(std::min(sizes[i], sizes[j]), square(epsilon)) / length;
          const double apart = norm(sites_[i].position - sites_[j].position);
          const double slope =
              tiling_.cost.at(norm2(a.probe - sites_[i].position) + square(apart) + square(length))
                  .slope;
          entries[facets + i] = {{i, j, 0}, section / (2 * slope * apart)};
        },
        256);
    jacobian.assign(size_, entries, pool_);
    if (tiling_.cost.steepest < infinity)
      slacks_.assign(cells_.facets_, sites_, cells_.surface_.frame.box, tiling_.cost.steepest);
    tiles_before_.resize(tiles_.size());
    tiles_before_.swap(tiles_);
    stale_.clear();
    sites_before_.assign(sites_, sites_ + size_);
  }

  std::vector<Secant> secants(const Values& scale, double share) override {
    const Values rises = pool_.map(
        count(sites_before_), [&](int i) { return sites_[i].weight - sites_before_[i].weight; });
    return find_secants(tiles_before_, tiles_, rises, masses, scale, share, pool_);
  }

  void restrain(std::vector<Weight>& weights) const override { slacks_.restrain(weights); }

  std::unique_ptr<TrialCell> trial_cell() override {
    return std::make_unique<SurfaceTrial>(cells_, reached_.data());
  }

 private:
  void set_weight(int i, Weight weight) {
    for (int copy = i; copy < count(cells_.sites_); copy += size_) sites_[copy].weight = weight;
  }

  OrientedBox home_of(int i) const {
    return tiling_.tree.bounds(tiling_.tree.nodes[tiling_.tile(homes_[i]).node]);
  }

  void add_up_cells() {
    for (Values* values : {&masses, &sizes, &rounding}) values->assign(size_, 0);
    boundaries.assign(tiling_.has_balls ? size_ : 0, 0);
    homes_.resize(size_);
    cells_.add_up_shares(pool_, [&](int t, const Share& share) {
      const auto& [i, copy, mass, size, error, boundary, first] = share;
      if (mass >= masses[i]) homes_[i] = t;
      masses[i] += mass, sizes[i] += size, rounding[i] += error;
      if (tiling_.has_balls) boundaries[i] += boundary;
    });
    // The size of a tiny face is only as sure as its coordinates.
    const double width =
        std::pow(tiling_.tree.total_size / size_, 1.0 / (tiling_.tree.corners - 1));
    pool_.for_each(size_, [&](int i) { rounding[i] += epsilon / width * masses[i]; });
  }

  void add_rounding_of_facets() {
    // Rounding shifts each facet by a fixed amount, which the weights can make up for. Only where
    // three meet does it leave a sliver in uncertainty.
    by_rows<double>(count(cells_.facets_), size_, pool_, [&](int f, auto&& emit) {
      const JacobianEntry& entry = cells_.facets_[f];
      const Site3 &a = sites_[entry.i], &b = sites_[entry.j];
      // A large power is so flat near its sites that a facet has a huge entry, but little mass.
      const double apart = max_norm(a.position - b.position),
                   slope = std::min(1.0, tiling_.cost.at(square(apart / 2) + least_square).slope);
      const double shifted = 4 * epsilon * entry.weight * slope * apart;
      const double coarse = square(epsilon) * entry.weight * std::abs(a.weight.high);
      for (const int k : {entry.i, entry.j})
        emit(k, shifted * (shifted < masses[k] ? shifted / masses[k] : 1) + coarse);
    })([&](int k, double error) { rounding[k] += error; });
  }

  SurfaceCells& cells_;
  Tiling& tiling_;
  Site3* const sites_;
  const int size_;
  ThreadPool& pool_;
  std::vector<TileSums>& tiles_;
  std::vector<char>& stale_;
  std::vector<TileSums> tiles_before_;  // as of the last Jacobian
  std::vector<Site3> sites_before_;
  Slacks slacks_;
  std::vector<std::vector<Reach>> reached_;  // by each cell, in its last trial
  std::vector<int> homes_;                   // a tile with much of each cell
};

std::unique_ptr<MassMap> SurfaceCells::mass_map(ThreadPool& pool) {
  return std::make_unique<SurfaceMassMap>(*this, pool);
}

}  // namespace sdot
