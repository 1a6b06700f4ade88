// The masses of curved cells. After a raise, only the panels that the cell reaches are cut again.
#include "base/pair_map.h"
#include "targets/curved/cells.h"

namespace sdot {

void CurvedCells::add_piece(const PieceMaker& piece, PanelSums& sums) {
  PieceShare share{piece.site};
  const int first_facet = count(sums.facets);
  for (const CurvedArc& arc : piece.arcs) {
    const ArcSums along(piece.surface(), piece.sheet, arc);
    share.mass += along.mass, share.rounding += along.rounding, share.area += arc.area();
    if (arc.rival < 0) continue;
    share.perimeter += norm(arc.end - arc.start);
    const int rival = piece.rival_of(arc);
    auto facet = std::find_if(sums.facets.begin() + first_facet, sums.facets.end(),
                              [&](const FacetPart& known) { return known.j == rival; });
    if (facet == sums.facets.end())
      facet = sums.facets.insert(facet, FacetPart{{{piece.site, rival}}, {}});
    facet->weight += along.jacobian, facet->uniform += along.uniform_jacobian;
    facet->first += along.jacobian * piece.sheet.origin +
                    piece.sheet.unturned({along.first.x, along.first.y, 0});
  }
  sums.shares.push_back(share);
}

void CurvedCells::measure(ThreadPool& pool,
                          const std::function<void(int, const PieceMaker&)>& visit) {
  panels_.resize(tree_->panels.size()), owners_.resize(tree_->nodes.size());
  const std::vector<CurvedTask> tasks = curved_tasks(scene_, placed_, owners_.data());
  pool.run(count(tasks), [&](int task) {
    PieceMaker piece(scene_);
    for_panels(scene_, tasks[task], owners_.data(), [&](int k, const std::vector<int>& candidates) {
      panels_[k].shares.clear(), panels_[k].facets.clear();
      piece.make_all(tree_->panels[k], candidates, [&] {
        pool.check();
        add_piece(piece, panels_[k]);
        if (visit) visit(k, piece);
      });
    });
  });
}

class CurvedMassMap final : public MassMap {
 public:
  CurvedMassMap(CurvedCells& cells, ThreadPool& pool)
      : cells_(cells),
        sites_(cells.sites_),
        size_(count(sites_)),
        pool_(pool),
        reached_(size_),
        raised_(cells.tree_->panels.size()),
        sample_owners_(cells.tree_->samples.size()) {}

  void set_weights(const std::vector<Weight>& weights) override {
    for (int i = 0; i < size_; ++i) sites_[i].weight = weights[i];
    is_measured_ = false;
  }

  void raise(int i, Weight weight) override {
    sites_[i].weight = weight;
    for (const int panel : reached_[i]) raised_[panel].push_back(i);
  }

  std::vector<int> rebuild() override {
    if (count(cells_.placed_) == size_) return {};
    measure();
    return place_all(cells_.placed_, size_);
  }

  void measure() override {
    is_measured_ ? measure_raised() : cells_.measure(pool_);
    for (int k = 0; k < count(raised_); ++k) {
      const Panel& panel = cells_.tree_->panels[k];
      for (int l = 0; l < panel.samples && !(is_measured_ && raised_[k].empty()); ++l)
        sample_owners_[panel.first_sample + l].store(-1, std::memory_order_relaxed);
      raised_[k].clear();
    }
    is_measured_ = true;
    for (Values* values : {&masses, &sizes, &rounding, &perimeters_}) values->assign(size_, 0);
    homes_.resize(size_);
    for (int k = 0; k < count(cells_.panels_); ++k) {
      for (const auto& [i, mass, error, area, perimeter] : cells_.panels_[k].shares) {
        if (mass >= masses[i]) homes_[i] = k;
        masses[i] += mass, sizes[i] += area, rounding[i] += error, perimeters_[i] += perimeter;
      }
    }
    for (Values* values : {&masses, &sizes})
      for (double& value : *values) value = std::max(value, 0.0);
  }

  void jacobian(Jacobian& jacobian) override {
    PairMap<JacobianEntry> sums(size_);
    for (const auto& panel : cells_.panels_) {
      for (const auto& facet : panel.facets) {
        JacobianEntry& sum = sums.between(facet.i, facet.j);
        sum.weight += facet.weight / 2, sum.uniform += facet.uniform / 2;
      }
    }
    std::vector<JacobianEntry> entries(sums.begin(), sums.end());
    for (JacobianEntry& entry : entries)
      entry.weight = std::max(entry.weight, 0.0), entry.uniform = std::max(entry.uniform, 0.0);
    for (int i = 1; i < size_ && !cells_.tree_->surface->is_image; ++i)
      entries.push_back(across_gap(i - 1, i));
    jacobian.assign(size_, entries);
    for (int i = 0; i < size_; ++i)
      if (perimeters_[i] > 0) cells_.widths_[i] = std::min(sizes[i] / perimeters_[i], 1.0);
  }

  std::unique_ptr<TrialCell> trial_cell() override {
    return std::make_unique<CurvedTrial>(cells_, reached_.data(), sample_owners_.data());
  }

 private:
  // A raise gives nothing to a site that had nothing, so those need not be culled again.
  void measure_raised() {
    const std::vector<int> stale =
        pool_.select(count(raised_), [&](int k) { return !raised_[k].empty(); });
    pool_.for_ranges(count(stale), 1 + count(stale) / 64, [&](int begin, int end) {
      PieceMaker piece(cells_.scene_);
      std::vector<int> kept;
      for (int k = begin; k < end; ++k) {
        pool_.check();
        auto& sums = cells_.panels_[stale[k]];
        std::vector<int>& candidates = raised_[stale[k]];
        for (const auto& share : sums.shares) candidates.push_back(share.site);
        std::sort(candidates.begin(), candidates.end());
        candidates.erase(std::unique(candidates.begin(), candidates.end()), candidates.end());
        sums.shares.clear(), sums.facets.clear();
        const Panel& panel = cells_.tree_->panels[stale[k]];
        cull(cells_.scene_, cells_.tree_->nodes[cells_.tree_->leaves[stale[k]]], candidates, kept);
        piece.make_all(panel, kept, [&] { CurvedCells::add_piece(piece, sums); });
      }
    });
  }

  // A mesh may be in pieces. So sites that follow each other also count as neighbours under a
  // uniform density, as if their cells stretched over any gap between them.
  JacobianEntry across_gap(int i, int j) const {
    const Vec3 a = cells_.tree_->centre_of(homes_[i]), b = cells_.tree_->centre_of(homes_[j]);
    const Vec3 apart = sites_[j].position - sites_[i].position;
    const double size = std::max(std::min(sizes[i], sizes[j]), square(epsilon));
    const CostSample own(cells_.scene_.cost, (a + b) / 2 - sites_[i].position);
    const double steepness =
        std::min(2 * own.jet.slope * norm(apart), 2 * norm(own.gradient())) + tiny;
    return {{i, j, 0}, size / ((norm(a - b) + std::sqrt(size)) * steepness)};
  }

  CurvedCells& cells_;
  std::vector<Site3>& sites_;
  const int size_;
  ThreadPool& pool_;
  bool is_measured_ = false;
  std::vector<std::vector<int>> reached_;  // the panels that each cell reached in its last trial
  std::vector<std::vector<int>> raised_;   // the sites that have come into each panel since
  std::vector<std::atomic<int>> sample_owners_;
  std::vector<int> homes_;  // a panel with much of each cell
  Values perimeters_;
};

std::unique_ptr<MassMap> CurvedCells::mass_map(ThreadPool& pool) {
  return std::make_unique<CurvedMassMap>(*this, pool);
}

}  // namespace sdot
