// The masses of cells in a solid. After a raise, only the cells around it are clipped again. Balls
// need not touch, so with those all are.
#include "targets/solid/cells.h"

namespace sdot {
namespace {

class SolidMassMap final : public MassMap {
 public:
  SolidMassMap(const Solid& solid, Polyhedra& diagram, ThreadPool& pool)
      : solid_(solid), diagram_(diagram), pool_(pool), integrator_(solid, diagram, pool) {}

  void set_weights(const std::vector<Weight>& weights) override {
    for (int i = 0; i < diagram_.size(); ++i) diagram_.sites[i].weight = weights[i];
    diagram_.is_current = false;
    raised_.clear();
  }

  void raise(int i, Weight weight) override { diagram_.raise(i, weight), raised_.push_back(i); }

  void measure() override {
    const std::vector<int> cells =
        raised_.empty() || diagram_.has_balls ? clip_all() : clip_around(raised_);
    raised_.clear(), diagram_.is_current = true;
    integrator_.add_up(cells);
    masses = integrator_.amounts, rounding = integrator_.rounding, sizes = integrator_.volumes;
    boundaries.clear();
    for (const Facet<3>& boundary : integrator_.boundaries) boundaries.push_back(boundary.jacobian);
  }

  void jacobian(Jacobian& jacobian) override {
    const bool is_large = diagram_.size() > many_sites;
    if (is_large) jacobian.matrix = {};
    const std::vector<int> starts = integrator_.starts(0, diagram_.size());
    Buffer<JacobianEntry> entries(starts.back());
    pool_.for_each(diagram_.size(), [&](int i) {
      JacobianEntry* entry = entries.data() + starts[i];
      for (const IntegratedSide<double>& side : integrator_.owned[i]) {
        const double uniform = jacobian_scale(diagram_, i, side.neighbour) * side.area;
        *entry++ = {{i, site_of(side.neighbour), uniform * side.density}, uniform};
      }
    });
    if (is_large) release();
    jacobian.assign(diagram_.size(), entries, pool_);
  }

  std::unique_ptr<TrialCell> trial_cell() override {
    return std::make_unique<SolidTrialCell>(solid_, diagram_);
  }

  void release() override { integrator_.release(0, diagram_.size()); }

 private:
  std::vector<int> clip_all() {
    integrator_.clip_all();
    return up_to(diagram_.size());
  }

  // Clips the raised cells anew, with all that they have taken from, and returns them all. A cell
  // that was swallowed whole shows in the others' losing it as a neighbour.
  std::vector<int> clip_around(std::vector<int> cells) {
    std::vector<int> all;
    std::vector<bool> listed(diagram_.size());
    for (const int i : cells) listed[i] = true;
    for (bool raised = true; !cells.empty(); raised = false) {
      std::vector<std::vector<int>> before;
      for (const int i : cells) before.push_back(diagram_.neighbours[i]);
      integrator_.clip(cells);
      all.insert(all.end(), cells.begin(), cells.end());
      std::vector<int> next;
      const auto list = [&](int label) {
        if (const int j = site_of(label); !listed[j]) listed[j] = true, next.push_back(j);
      };
      for (int k = 0; k < count(cells); ++k) {
        const std::vector<int>& now = diagram_.neighbours[cells[k]];
        if (raised) std::for_each(now.begin(), now.end(), list);
        for (const int j : before[k])
          if (std::find(now.begin(), now.end(), j) == now.end()) list(j);
      }
      cells = std::move(next);
    }
    std::sort(all.begin(), all.end());
    return all;
  }

  const Solid& solid_;
  Polyhedra& diagram_;
  ThreadPool& pool_;
  DiagramIntegrator<double> integrator_;
  std::vector<int> raised_;  // since the last measure; none if all weights have changed
};

}  // namespace

std::unique_ptr<MassMap> SolidCells::mass_map(ThreadPool& pool) {
  return std::make_unique<SolidMassMap>(solid_, diagram_, pool);
}

}  // namespace sdot
