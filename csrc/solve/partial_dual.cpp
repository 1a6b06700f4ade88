// The state of Newton's method for partial transport, with an active set (see active_set.h). The
// masses are the most that each site may hold.
#include "solve/active_set.h"
#include "solve/dual.h"

namespace sdot {
namespace {

double total_of(const Values& values) { return std::accumulate(values.begin(), values.end(), 0.0); }

class PartialProblem final : public DualProblem {
 public:
  PartialProblem(MassMap& map, std::vector<Weight> weights, Values masses, Trim trim,
                 Report& report, ThreadPool& pool)
      : DualProblem(map, std::move(weights), std::move(masses), report, pool), trim_(trim) {
    for (double& mass : masses_) mass *= trim.capacity();
    revival_.bound = upper_bound_of(weights_, trim);
  }

  bool evaluate(Budget budget, Extent extent = Extent::masses) override {
    if (!DualProblem::evaluate(with_active(budget), extent)) return false;
    if (extent == Extent::diagram_only) return true;
    if (reduce_bound() && !DualProblem::evaluate(with_active(budget))) return false;
    // Balls can shrink to nothing along with the bound, and no raise brings them back.
    const double before = std::min(total_of(base_masses_), 1 - trim_.target);
    return !trim_.points || total_of(map_.masses) >= collapsed_share * before;
  }

  Errors errors(const Values& cell_masses, Tolerance tolerance) const override {
    const Errors of_cells = DualProblem::errors(cell_masses, tolerance);
    if (!trim_.target) return of_cells;
    const double mass = (1 - trim_.target) * std::min(1.0, total_tolerance / tolerance.relative);
    return of_cells + Errors::of(uncovered(cell_masses), mass, total_of(map_.rounding), tolerance);
  }

  double typical_error() const override {
    return std::hypot(DualProblem::typical_error(),
                      trim_.points ? uncovered(map_.masses) / total_unit_ : 0);
  }

  void linearise(double goal) override {
    raise_bound();
    DualProblem::linearise(goal);
    for (int i = 0; i < size_; ++i)
      if (is_active(i)) revival_.goals[i] = revived_share * masses_[i];
    total_unit_ = 1 - trim_.target + total_of(map_.rounding) / goal;
    base_bound_ = revival_.bound, base_masses_ = map_.masses;
  }

  void find_step(const Damping& damping, double accuracy, LastStep last) override {
    const Values lambdas = assemble(damping);
    base_boundaries_ = map_.boundaries;
    // Under a uniform density, the mass of a whole disc is in proportion to its weight. Damping
    // towards that connects every cell to the slack.
    for (int i = 0; i < count(base_boundaries_); ++i) {
      const double mass = std::min(masses_[i], map_.masses[i] + least_damped_share * masses_[i]);
      base_boundaries_[i] = std::max(base_boundaries_[i],
                                     lambdas[i] * mass / std::max(base_[i].high, square(epsilon)));
    }
    step_.plain = trim_.points && last == LastStep::fell_short && !step_.plain;
    least_damping_ = *std::min_element(lambdas.begin(), lambdas.end()), accuracy_ = accuracy;
    solve_again();
  }

  void move(double length) override {
    revival_.bound = step_.apply(base_, base_bound_, length, weights_);
  }

  Vec2 slopes() const override {
    const double lift = trim_.points ? revival_.bound - base_bound_ : 0;
    const Vec2 of_sites = pool_.sum(size_, [&](int i) {
      const bool stayed = base_[i] == base_bound_ && is_active(i);
      return (stayed ? 0 : weights_[i] - base_[i] - lift) *
             beyond_rounding(i, {masses_[i] - base_masses_[i], masses_[i] - map_.masses[i]});
    });
    return lift * Vec2{uncovered(base_masses_), uncovered(map_.masses)} + of_sites;
  }

 private:
  // Even a rough solution needs the balls to cover about the right mass, or the next starts badly.
  static constexpr double total_tolerance = 0.02;
  static constexpr double collapsed_share = 0.3;  // of their mass, that a step must leave the balls
  static constexpr double idle_share = 1e-9;  // a site that holds less counts as holding nothing
  static constexpr double least_damped_share = 0.01;  // an empty cell is damped as if it held this
  // Strides of the bound start small for a target of size one, and pass any distance allowed.
  static constexpr double first_stride = 1e-3, stride_growth = 8;
  static constexpr int max_strides = 40;

  void solve_again() override {
    Values depths(size_);
    Sum total{uncovered(base_masses_)};
    for (int i = 0; i < size_; ++i) depths[i] = base_bound_ - base_[i], total += base_masses_[i];
    step_.solve(multigrid_.matrix(),
                {masses_, base_masses_, depths, base_boundaries_, units_, total}, trim_,
                least_damping_, accuracy_, pool_);
  }

  bool is_idle(int i) const { return is_active(i) && map_.masses[i] <= idle_share * masses_[i]; }

  bool are_enough() const {
    Sum shortfall{1 - trim_.target};
    for (int i = 0; i < size_; ++i)
      if (!is_idle(i)) shortfall += -masses_[i];
    return shortfall <= 4 * epsilon;
  }

  // Raises the bound until the sites that hold mass can hold it all. No derivative says how far
  // that is, but reviving shows where each of the others comes in.
  void raise_bound() {
    if (!trim_.points) return;
    double stride = first_stride;
    for (int k = 0; k < max_strides && !are_enough(); ++k, stride *= stride_growth) {
      // A site that loses its cell gets only half back. With all of it, nothing would have changed.
      for (int i = 0; i < size_; ++i)
        revival_.goals[i] =
            revived_share * (is_idle(i) ? masses_[i] : std::min(masses_[i], map_.masses[i]) / 2);
      base_ = weights_;
      const Weight before = revival_.bound;
      revival_.bound += stride;
      if (evaluate(ample_budget)) continue;
      revival_.bound = before, weights_ = base_;
      if (!evaluate({infinity})) throw NoDiagram();
      return;
    }
  }

  // Lowers the bound until the sites below it cannot take all the mass, which can only raise the
  // dual objective. Returns whether that took any lowering.
  bool reduce_bound() {
    if (!trim_.points) return false;
    const std::vector<int> free = pool_.select(size_, [&](int i) { return !is_active(i); });
    const std::vector<int> surplus = surplus_sites(
        free, masses_, trim_, [&](int i, int j) { return weights_[i] - weights_[j] > 0; });
    if (surplus.empty()) return false;
    revival_.bound = weights_[surplus.back()];
    for (Weight& weight : weights_) weight = at_most(weight, revival_.bound);
    return true;
  }

  // Sites that the bound has left behind may need no more than to be raised to it, which is no sign
  // of a step that is too long. A hidden one takes several raises.
  Budget with_active(Budget budget) const {
    int found = 0;
    for (int i = 0; i < count(base_masses_); ++i)
      found += base_[i] == base_bound_ && revival_.bound - weights_[i] > 0;
    const double share = double(found) / size_;
    return {budget.in_all + 8 * share, budget.at_once + share};
  }

  // What all cells together lack. Without balls they cover the target, and any lack is rounding.
  double uncovered(const Values& cell_masses) const {
    if (!trim_.target) return 0;
    Sum lack{1 - trim_.target};
    for (const double mass : cell_masses) lack += -mass;
    return lack;
  }

  const Trim trim_;
  ActiveSetStep step_;
  Weight base_bound_;
  Values base_masses_, base_boundaries_;
  double least_damping_ = 0;
  double total_unit_ = 1;  // of the error in what all cells cover, as `units_` are for each
};

}  // namespace

std::unique_ptr<DualProblem> partial_problem(MassMap& map, std::vector<Weight> weights,
                                             Values masses, Trim trim, Report& report,
                                             ThreadPool& pool) {
  return std::make_unique<PartialProblem>(map, std::move(weights), std::move(masses), trim, report,
                                          pool);
}

}  // namespace sdot
