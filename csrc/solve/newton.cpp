#include "solve/newton.h"

#include "linear/multigrid.h"

namespace sdot {
namespace {

// A step that needs more raises per site than this is too long. If it is short already, it gets
// more, or a few stubborn cells would stop all progress.
constexpr double step_revival = 0.25, short_step_revival = 5, short_step = 0.02;

// The worst cell's mass error, measured in four ways.
struct Errors {
  double relative = 0;       // over its mass
  double resolved = 0;       // what exceeds rounding, over its mass
  double excess = 0;         // over what the tolerance and rounding allow together
  double over_rounding = 0;  // what exceeds the tolerance, over rounding

  Errors operator+(const Errors& b) const {
    return {std::max(relative, b.relative), std::max(resolved, b.resolved),
            std::max(excess, b.excess), std::max(over_rounding, b.over_rounding)};
  }
};

// How a step went.
struct Outcome {
  double length = 1;
  double slope_left = 0;  // of the dual objective at its end, as a share of that at its start
};

// Levenberg–Marquardt: the damping alone carries a step across regions of zero density.
struct Caution {
  static constexpr double min_damping = 1e-18, max_damping = 1, damping_per_error = 1.5;
  double damping = 0;
  double length = 1;  // the first to try

  void adapt(Outcome last, double error, double previous_error) {
    const double before = damping;
    if (damping == 0)  // a good start, such as a warm one, needs little
      damping = damping_per_error * error * std::min(1.0, error / 0.3);
    else if (last.length < 1)
      damping /= last.length;
    else if (last.slope_left > 0.5)  // the step ended in a gap, short of the other side
      damping /= 10;
    else
      damping *= std::clamp(std::pow(error / previous_error, 1.5), 0.01, 0.5);
    damping = std::clamp(damping, min_damping, max_damping);
    // More damping shortens the step by itself.
    length = last.length < 1 ? std::min(1.0, 2 * last.length * std::sqrt(damping / before)) : 1;
  }

  // The cells that are most wrong tend to border a gap, and would overshoot. The cap lets them
  // cross a wide one all the same.
  double damping_of_cell(double error) const {
    return std::clamp(damping_per_error * error, damping, 30 * damping);
  }
};

template <int D>
class Newton {
 public:
  Newton(Cells<D>& cells, const Values& masses, Tolerance tolerance, Report& report, Team& team)
      : cells_(cells),
        sites_(cells.sites()),
        masses_(masses),
        tolerance_(tolerance),
        report_(report),
        team_(team),
        size_(count(masses)),
        claims_(size_),
        residual_(size_),
        units_(size_),
        dampings_(size_),
        weights_(size_),
        scales_(cells.scales(claims_, team)),
        held_(scales_->masses()),
        rounding_(scales_->rounding()),
        multigrid_(team) {}

  bool revive(Effort effort) {
    for (int i = 0; i < size_; ++i) claims_[i] = effort.claim * masses_[i];
    return evaluate(effort.revival);
  }

  Status run(Effort effort) {
    Caution caution;
    Outcome last;
    double least_excess = infinity, previous_error = infinity, milestone = infinity;
    for (int idle = 0, waited = 0;; ++report_.iterations) {
      const Errors errors = measure([&](int i) { return held_[i]; });
      if (is_met(errors)) return Status::converged;
      const bool quadratic = errors.excess < least_excess / 5;
      idle = errors.excess < least_excess / 2 ? 0 : idle + 1;
      least_excess = std::min(least_excess, errors.excess);
      // The bound on rounding is an estimate. Close to it, a lack of progress has the last word.
      if (errors.over_rounding <= 100 && (idle > 6 || last.length == 0))
        return tolerance_.allows_rounding ? Status::converged : Status::rounding;
      if (last.length == 0) return Status::stalled;
      if (report_.iterations >= effort.iterations) return Status::iterations;

      const double error = linearise(errors.resolved);
      if (error < milestone / 2) milestone = error, waited = 0;
      if (++waited > effort.patience) return Status::iterations;
      caution.adapt(last, error, previous_error);
      team_.for_each(size_, [&](int i) {
        dampings_[i] = caution.damping_of_cell(std::abs(residual_[i]) / units_[i]);
      });
      scales_->derivative(dampings_, masses_, multigrid_.matrix());
      // After a step that went as predicted, the matrix has changed little.
      if (quadratic && last.length == 1 && previous_error < 0.2)
        multigrid_.refresh();
      else
        multigrid_.coarsen();
      previous_error = error;
      // As exact as the quadratic model deserves, and no more than the tolerance needs.
      const double forcing =
          std::max(std::min(0.1, 0.3 * error), 0.2 / std::max(errors.excess, 1.0));
      multigrid_.solve(residual_, units_, forcing * error, step_);

      // Close to the solution, each step squares the error.
      if (quadratic && errors.excess * errors.resolved <= 2 && finishes()) {
        ++report_.iterations;
        return Status::converged;
      }
      // Scales that have learnt where the last step went wrong deserve another long one.
      last = search(std::max(caution.length, scales_->learns() ? 0.5 : 0), error);
    }
  }

  std::optional<Integrals<D>> final_integrals;

 private:
  bool evaluate(double revival) {
    ++report_.diagrams;
    return scales_->weigh(revival);
  }

  template <class MassOf>
  Errors measure(MassOf mass_of) {
    const Errors errors = team_.sum(size_, [&](int i) {
      const double error = std::abs(masses_[i] - mass_of(i)), rounding = rounding_[i];
      const double allowed = tolerance_.relative * masses_[i];
      return Errors{error / masses_[i], (error - rounding) / masses_[i],
                    error / (allowed + rounding), (error - allowed) / (rounding + epsilon)};
    });
    report_.mass_error = errors.relative;
    return errors;
  }

  bool is_met(const Errors& errors) const {
    return errors.relative <= tolerance_.relative ||
           (tolerance_.allows_rounding && errors.excess <= 1);
  }

  // Makes the current weights the base of the next step, and returns the typical error there.
  double linearise(double worst_error) {
    const double next_goal =
        std::max(tolerance_.relative, 0.01 * square(std::min(worst_error, 1.0)));
    team_.for_each(size_, [&](int i) {
      weights_[i] = sites_[i].weight;
      residual_[i] = masses_[i] - held_[i];
      // No cell is starved as it stands, so a short enough step needs no repair.
      claims_[i] = std::min(masses_[i], 3 * std::max(held_[i], 4 * rounding_[i]));
      // Small cells count as much as large ones, but rounding never outweighs real progress.
      units_[i] = std::max(masses_[i], held_[i]) + rounding_[i] / next_goal;
    });
    return typical_error();
  }

  double typical_error() {
    return std::sqrt(team_.sum(size_, [&](int i) {
      return square((masses_[i] - held_[i]) / units_[i]);
    }) / size_);
  }

  void move(double length) {
    team_.for_each(size_, [&](int i) { sites_[i].weight = weights_[i] + length * step_[i]; });
  }

  // Bets that the whole step is the last, and checks it with the integrals that are due at the end.
  bool finishes() {
    move(1);
    ++report_.diagrams;
    if (!scales_->settle(step_revival)) return false;
    Integrals<D> integrals = cells_.integrate(team_);
    if (is_met(measure([&](int i) { return integrals.cells[i].mass; })))
      final_integrals = std::move(integrals);
    return final_integrals.has_value();
  }

  // Halves the step until it helps. Its length comes back as zero if none does.
  Outcome search(double length, double error) {
    for (; length > 1e-18; length /= 2) {
      move(length);
      if (!evaluate(length < short_step ? short_step_revival : step_revival)) continue;
      const auto [before, after] = team_.sum(size_, [&](int i) {
        return (sites_[i].weight - weights_[i]) * Vec2{residual_[i], masses_[i] - held_[i]};
      });
      // Across a gap in the support the error stays put while the dual objective rises. The rise
      // is the mean of its slopes at both ends, which keep the digits that its values lose.
      const bool rises = before > 0 && (before + after) / 2 > 0.1 * before;
      if (rises || typical_error() <= (1 - length / 4) * error)
        return {length, before > 0 ? after / before : 0};
    }
    move(0);
    if (!evaluate(1000)) throw NoDiagram();
    return {0, 0};
  }

  Cells<D>& cells_;
  Site<D>* const sites_;
  const Values& masses_;
  const Tolerance tolerance_;
  Report& report_;
  Team& team_;
  const int size_;
  Values claims_, residual_, units_, dampings_, step_;
  std::vector<Weight> weights_;
  const std::unique_ptr<Scales> scales_;
  const Values &held_, &rounding_;
  Multigrid multigrid_;
};

}  // namespace

template <int D>
std::optional<Solved<D>> solve_weights(std::unique_ptr<Cells<D>> start, const Values& masses,
                                       Tolerance tolerance, Effort effort, Report& report,
                                       Team& team) {
  std::optional<Integrals<D>> integrals;
  {
    Newton<D> newton(*start, masses, tolerance, report, team);
    if (!newton.revive(effort)) return {};
    report.status = newton.run(effort);
    integrals = std::move(newton.final_integrals);
  }
  if (!integrals) integrals = start->integrate(team);
  return Solved<D>{std::move(start), std::move(*integrals)};
}

template std::optional<Solved<2>> solve_weights(std::unique_ptr<Cells<2>>, const Values&, Tolerance,
                                                Effort, Report&, Team&);
template std::optional<Solved<3>> solve_weights(std::unique_ptr<Cells<3>>, const Values&, Tolerance,
                                                Effort, Report&, Team&);

}  // namespace sdot
