// The masses of cells on a mesh. They are summed tile by tile, so that after a raise only the tiles
// that the cell reaches are clipped again.
#include "targets/mesh/mesh.h"
#include "targets/mesh/secants.h"

namespace sdot {

class MeshMassMap final : public MassMap {
 public:
  MeshMassMap(MeshCells& cells, ThreadPool& pool)
      : cells_(cells),
        tiling_(cells.tiling_),
        sites_(cells.sites_.data()),
        size_(count(cells.sites_)),
        pool_(pool),
        tiles_(cells.tiles_),
        stale_(cells.stale_),
        samples_(tiling_, sites_, size_),
        reached_(size_) {}

  void set_weights(const std::vector<Weight>& weights) override {
    for (int i = 0; i < size_; ++i) sites_[i].weight = weights[i];
    stale_.clear();
  }

  void raise(int i, Weight weight) override {
    sites_[i].weight = weight;
    for (const int t : reached_[i]) {
      // A raise gives nothing to a site that had nothing, so those need not be culled again.
      if (!std::exchange(stale_[t], 1) && !tiling_.has_balls() && !tiles_[t].shares.empty())
        tiling_.keep_only(t, tiles_[t].shares);
      tiling_.admit(t, i), samples_.forget(t);
    }
  }

  std::vector<int> rebuild() override {
    if (count(cells_.placed_) == size_) return {};
    cull_if_needed();
    return place_all(cells_.placed_, size_);
  }

  void measure() override {
    cull_if_needed();
    cells_.sum_stale_tiles(pool_);
    add_up_cells();
    add_rounding_of_facets();
  }

  void jacobian(Jacobian& jacobian) override {
    std::vector<JacobianEntry> entries;
    entries.reserve(cells_.facets_.size() + size_);
    entries.assign(cells_.facets_.begin(), cells_.facets_.end());
    // The mesh may be in pieces. So sites that follow each other also count as neighbours under a
    // uniform density, as if their cells stretched over any gap between them.
    for (int i = 0, j = 1; j < size_; i = j++) {
      const OrientedBox a = home_of(i), b = home_of(j);
      const double length = norm(a.probe - b.probe) + norm(a.axes[2]) + norm(b.axes[2]);
      const double section = std::max(std::min(sizes[i], sizes[j]), square(epsilon)) / length;
      entries.push_back({{i, j, 0}, section / (2 * norm(sites_[i].position - sites_[j].position))});
    }
    jacobian.assign(size_, entries);
    tiles_before_.resize(tiles_.size());
    tiles_before_.swap(tiles_);
    stale_.clear();
    sites_before_.assign(sites_, sites_ + size_);
  }

  std::vector<Secant> secants(const Values& scale, double share) override {
    Values rises(sites_before_.size());
    for (int i = 0; i < count(rises); ++i) rises[i] = sites_[i].weight - sites_before_[i].weight;
    return find_secants(tiles_before_, tiles_, rises, masses, scale, share, pool_);
  }

  std::unique_ptr<TrialCell> trial_cell() override {
    return cells_.trial_cell(samples_, reached_.data());
  }

 private:
  void cull_if_needed() {
    if (!stale_.empty()) return;
    cells_.cull(pool_);
    for (int t = 0; t < tiling_.size(); ++t) samples_.forget(t);
  }

  OrientedBox home_of(int i) const {
    return tiling_.tree().bounds(tiling_.tree().nodes[tiling_.tile(homes_[i]).node]);
  }

  void add_up_cells() {
    for (Values* values : {&masses, &sizes, &rounding}) values->assign(size_, 0);
    boundaries.assign(tiling_.has_balls() ? size_ : 0, 0);
    homes_.resize(size_);
    for (int t = 0; t < count(tiles_); ++t) {
      for (const auto& [i, mass, size, touched, boundary, first] : tiles_[t].shares) {
        if (mass >= masses[i]) homes_[i] = t;
        masses[i] += mass, sizes[i] += size, rounding[i] += 2 * epsilon * touched;
        if (tiling_.has_balls()) boundaries[i] += boundary;
      }
    }
    // The size of a tiny face is only as sure as its coordinates.
    const double width =
        std::pow(cells_.mesh_.total_size / size_, 1.0 / (tiling_.tree().corners - 1));
    for (int i = 0; i < size_; ++i) rounding[i] += epsilon / width * masses[i];
  }

  void add_rounding_of_facets() {
    // Rounding shifts each facet by a fixed amount, which the weights can make up for. Only where
    // three meet does it leave a sliver in uncertainty.
    for (const JacobianEntry& entry : cells_.facets_) {
      const Site3 &a = sites_[entry.i], &b = sites_[entry.j];
      const double shifted = 4 * epsilon * entry.weight * max_norm(a.position - b.position);
      const double coarse = square(epsilon) * entry.weight * std::abs(a.weight.high);
      for (const int k : {entry.i, entry.j})
        rounding[k] += shifted * (shifted < masses[k] ? shifted / masses[k] : 1) + coarse;
    }
  }

  MeshCells& cells_;
  Tiling& tiling_;
  Site3* const sites_;
  const int size_;
  ThreadPool& pool_;
  std::vector<TileSums>& tiles_;
  std::vector<char>& stale_;
  std::vector<TileSums> tiles_before_;  // as of the last Jacobian
  std::vector<Site3> sites_before_;
  TileSamples samples_;
  std::vector<std::vector<int>> reached_;  // the tiles that each cell reached in its last trial
  std::vector<int> homes_;                 // a tile with much of each cell
};

std::unique_ptr<MassMap> MeshCells::mass_map(ThreadPool& pool) {
  return std::make_unique<MeshMassMap>(*this, pool);
}

}  // namespace sdot
