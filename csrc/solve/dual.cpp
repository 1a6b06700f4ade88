#include "solve/dual.h"

namespace sdot {

DualProblem::DualProblem(MassMap& map, std::vector<Weight> weights, Values masses, Report& report,
                         ThreadPool& pool)
    : map_(map),
      weights_(std::move(weights)),
      base_(weights_),
      masses_(std::move(masses)),
      report_(report),
      pool_(pool),
      size_(count(masses_)),
      has_unequal_masses_(!std::equal(masses_.begin() + 1, masses_.end(), masses_.begin())),
      residual_(size_),
      units_(size_),
      revival_(map, weights_, pool),
      secant_update_(size_) {}

bool DualProblem::start(double share, Budget budget) {
  for (int i = 0; i < size_; ++i) revival_.goals[i] = share * revived_share * masses_[i];
  return evaluate(budget);
}

bool DualProblem::evaluate(Budget budget, Extent extent) {
  ++report_.diagrams;
  bool is_first = true;
  return revival_.run(budget, [&]() -> std::vector<int> {
    if (extent == Extent::diagram_only) return {};
    map_.measure();
    if (std::exchange(is_first, false)) secant_update_.record(map_, masses_, base_error_);
    return revival_.empty_cells();
  });
}

void DualProblem::release() {
  if (size_ > many_sites) multigrid_.matrix() = {};
  map_.release(), multigrid_.release();
}

Errors DualProblem::errors(const Values& cell_masses, Tolerance tolerance) const {
  return pool_.sum(size_, [&](int i) {
    return Errors::of(residual_of(i, cell_masses[i]), masses_[i], map_.rounding[i], tolerance);
  });
}

double DualProblem::typical_error() const {
  const auto squared = [&](int i) { return square(residual_of(i, map_.masses[i]) / units_[i]); };
  return std::sqrt(pool_.sum(size_, squared) / size_);
}

double DualProblem::weighted_error() const {
  const auto squared = [&](int i) { return square(residual_of(i, map_.masses[i])) / masses_[i]; };
  return std::sqrt(pool_.sum(size_, squared));
}

void DualProblem::linearise(double goal) {
  secant_update_.accept();
  pool_.for_each(size_, [&](int i) {
    const double held = map_.masses[i], rounding = map_.rounding[i];
    base_[i] = weights_[i];
    residual_[i] = residual_of(i, held);
    // No cell counts as empty as it stands, so a short enough step needs no revival.
    revival_.goals[i] = revived_share * std::min(masses_[i], 3 * std::max(held, 4 * rounding));
    // Small cells count as much as large ones, but rounding never outweighs real progress.
    units_[i] = std::max(masses_[i], held) + rounding / goal;
  });
  base_error_ = pool_.most(size_, [&](int i) { return std::abs(residual_[i]) / units_[i]; });
}

Values DualProblem::assemble(const Damping& damping) {
  Values lambdas(size_), spreads(size_);
  pool_.for_each(size_, [&](int i) {
    lambdas[i] = damping.of_cell(std::abs(residual_[i]) / units_[i]);
    spreads[i] = map_.sizes[i] / masses_[i];
  });
  Jacobian jacobian{multigrid_.matrix()};
  map_.jacobian(jacobian);
  Damping::apply(lambdas, spreads, jacobian, pool_);
  secant_update_.add_to(jacobian.matrix, pool_);
  return lambdas;
}

void DualProblem::find_step(const Damping& damping, double accuracy, LastStep last) {
  // After a step that went as predicted, the Jacobian needs no correction and has changed little.
  if (last == LastStep::as_predicted) secant_update_.clear();
  assemble(damping);
  last == LastStep::as_predicted ? multigrid_.refresh(pool_) : multigrid_.coarsen(pool_);
  multigrid_.solve(residual_, units_, accuracy_ = accuracy, step_, pool_);
  if (has_unequal_masses_) correct_small_cells();
  if (size_ > many_sites) multigrid_.release();
}

// A cell that is small beside its neighbours grows and shrinks on its own, about as the square of
// its weight. Newton's method would only halve its width in each step, so it gets the step for the
// square root of its mass. The difference is of second order.
void DualProblem::correct_small_cells() {
  const Laplacian& matrix = multigrid_.matrix();
  pool_.for_each(size_, [&](int i) {
    double degree = 0, around = 0;
    for (int k = matrix.starts[i]; k < matrix.starts[i + 1]; ++k)
      degree += matrix.weights[k], around += matrix.weights[k] * masses_[matrix.neighbours[k]];
    const double smallness = 1 - masses_[i] * degree / around, held = map_.masses[i];
    if (smallness > 0 && held > 0)
      step_[i] -= smallness * square(std::sqrt(masses_[i]) - std::sqrt(held)) / degree;
  });
}

void DualProblem::solve_again() {
  multigrid_.coarsen(pool_);
  multigrid_.solve(residual_, units_, accuracy_, step_, pool_);
}

bool DualProblem::reject_trial(bool may_revise) {
  const auto [least, most] = std::minmax_element(residual_.begin(), residual_.end());
  const std::vector<GraphEdge> gains = secant_update_.reject(std::max(-*least, *most));
  const bool has_matrix = multigrid_.matrix().size() == size_;
  if (gains.empty() || !may_revise || !has_matrix) return false;
  multigrid_.matrix().add(gains, pool_);
  solve_again();
  return true;
}

void DualProblem::move(double length) {
  pool_.for_each(size_, [&](int i) { weights_[i] = base_[i] + length * step_[i]; });
  map_.restrain(weights_);
}

Vec2 DualProblem::beyond_rounding(int i, Vec2 residuals) const {
  const double rounding = map_.rounding[i];
  return residuals - Vec2{std::clamp(residuals.x, -rounding, rounding),
                          std::clamp(residuals.y, -rounding, rounding)};
}

Vec2 DualProblem::slopes() const {
  return pool_.sum(size_, [&](int i) {
    return (weights_[i] - base_[i]) *
           beyond_rounding(i, {residual_[i], masses_[i] - map_.masses[i]});
  });
}

}  // namespace sdot
