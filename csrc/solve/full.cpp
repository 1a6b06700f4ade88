// Full transport: each cell holds the mass of its point, and the weights have no bound.
#include "solve/constraint.h"

namespace sdot {
namespace {

// Solves J x = gains, where `masses` are the units of the error.
Values solve_with(Buffer<GraphEdge> facets, const Values& gains, const Values& masses,
                  double accuracy, ThreadPool& pool) {
  Multigrid multigrid;
  multigrid.matrix().assign(count(gains), std::exchange(facets, {}), pool);
  multigrid.coarsen(pool);
  Values rises;
  multigrid.solve(gains, masses, accuracy, rises, pool);
  return rises;
}

class FullTransport final : public Constraint {
 public:
  FullTransport() { patience = 20; }

  double reach(const Values&, const Values&) const override { return infinity; }
  double coarseness(double) const override { return 1; }

  std::unique_ptr<DualProblem> dual_problem(MassMap& map, std::vector<Weight> weights,
                                            Values masses, Report& report,
                                            ThreadPool& pool) const override {
    return std::make_unique<DualProblem>(map, std::move(weights), std::move(masses), report, pool);
  }
  Weight bound_of(const std::vector<Weight>&) const override { return {infinity, 0}; }
  Weight free_part(Weight constant) const override { return constant; }
  bool covers(double) const override { return true; }

  ActiveSetStep newton_step(Linearisation at, const std::vector<Weight>&, double accuracy,
                            ThreadPool& pool) const override {
    Values lacks = at.due;
    for (int i = 0; i < count(lacks); ++i) lacks[i] -= at.held[i];
    ActiveSetStep step;
    step.rises = solve_with(std::move(at.facets), lacks, at.due, accuracy, pool);
    step.active.resize(lacks.size());
    return step;
  }

  // The earlier cells are taken to have held their masses, as they do after the step that was left.
  void predict(Linearisation at, const Move& move, std::vector<Weight>& weights,
               ThreadPool& pool) const override {
    const int size = count(weights);
    Values lacks(size);
    for (int i = 0; i < size; ++i) lacks[i] = at.due[i] - move.prescribed[i] - move.gains[i];
    const double error =
        std::sqrt(pool.sum(size, [&](int i) { return square(lacks[i] / at.due[i]); }) / size);
    // To a tenth of the error, since the prediction is only of first order.
    const Values rises =
        solve_with(std::move(at.facets), lacks, at.due, 0.1 * std::min(0.1, error), pool);
    pool.for_each(size, [&](int i) { weights[i] += rises[i]; });
    for (int i = 0; i < count(move.step); ++i) weights[i] += move.step[i];
  }

  Weight ground(Weight) const override { return {}; }

  // A constant in the potentials would add nothing but rounding.
  DualTerms dual_terms(const Values& potentials, const Values& due, const Values& held,
                       double) const override {
    Sum mean, sum;
    double size = 0;
    for (int i = 0; i < count(due); ++i) mean += due[i] * potentials[i];
    for (int i = 0; i < count(due); ++i) {
      sum += (potentials[i] - mean) * (due[i] - held[i]);
      size += std::abs(potentials[i] - mean) * due[i];
    }
    return {sum, size};
  }
  double unseen(double lack) const override { return lack; }
  double outside(double) const override { return 0; }

  WeightGraph graph(const std::vector<char>& active, const Values& masses) const override {
    return {{active, false}, masses};
  }
  Values demands(const WeightGraph&, const Values& gains) const override { return gains; }
  double lift(const WeightGraph&, const Values&) const override { return 0; }
};

}  // namespace

std::shared_ptr<const Constraint> Constraint::full() { return std::make_shared<FullTransport>(); }

}  // namespace sdot
