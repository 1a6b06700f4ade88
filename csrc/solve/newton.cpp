#include "solve/newton.h"

#include "solve/ledger.h"

namespace sdot {
namespace {

// A step that needs more raises per site than this is too long. If it is short already, it gets
// more, or a few stubborn cells would stop all progress.
constexpr double step_revival = 0.25, short_step_revival = 5, short_step = 0.02;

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
  Newton(Cells<D>& cells, Ledger<D>& ledger, Tolerance tolerance, Report& report, Team& team)
      : cells_(cells), ledger_(ledger), tolerance_(tolerance), report_(report), team_(team) {}

  Status run(Effort effort) {
    Caution caution;
    Outcome last;
    double least_excess = infinity, previous_error = infinity, milestone = infinity;
    for (int idle = 0, waited = 0;; ++report_.iterations) {
      ledger_.prepare();
      const Errors errors = measure(ledger_.held());
      if (is_met(errors)) return Status::converged;
      const bool quadratic = errors.excess < least_excess / 5;
      idle = errors.excess < least_excess / 2 ? 0 : idle + 1;
      least_excess = std::min(least_excess, errors.excess);
      // The bound on rounding is an estimate. Close to it, a lack of progress has the last word.
      if (errors.over_rounding <= 100 && (idle > 6 || last.length == 0))
        return tolerance_.allows_rounding ? Status::converged : Status::rounding;
      if (ledger_.changes_course(last.length < short_step)) last.length = 0.5, caution.length = 1;
      if (last.length == 0) return Status::stalled;
      if (report_.iterations >= effort.iterations) return Status::iterations;

      ledger_.linearise(
          std::max(tolerance_.relative, 0.01 * square(std::min(errors.resolved, 1.0))));
      const double error = ledger_.typical_error();
      if (error < milestone / 2) milestone = error, waited = 0;
      if (++waited > effort.patience) return Status::iterations;
      caution.adapt(last, error, previous_error);
      ledger_.damp([&](double of_cell) { return caution.damping_of_cell(of_cell); });
      // As exact as the quadratic model deserves, and no more than the tolerance needs.
      const double forcing =
          std::max(std::min(0.1, 0.3 * error), 0.2 / std::max(errors.excess, 1.0));
      // After a step that went as predicted, the matrix has changed little.
      ledger_.find_step(forcing * error, quadratic && last.length == 1 && previous_error < 0.2);
      previous_error = error;

      // Close to the solution, each step squares the error.
      if (quadratic && errors.excess * errors.resolved <= 2 && finishes()) {
        ++report_.iterations;
        return Status::converged;
      }
      // Scales that have learnt where the last step went wrong deserve another long one.
      const double length = std::max(caution.length, ledger_.learns() ? 0.5 : 0);
      // A step that lowers the error and one that raises the dual objective can undo each other.
      const bool may_cycle = waited > 10;
      last = search(length, error, may_cycle ? milestone / 2 : 0);
      if (may_cycle && ledger_.typical_error() <= milestone / 2) milestone /= 2;
    }
  }

  Integrals<D> final_integrals;  // empty unless the last step has made them

 private:
  Errors measure(const Values& held) {
    const Errors errors = ledger_.errors(held, tolerance_);
    report_.mass_error = errors.relative;
    return errors;
  }

  bool is_met(const Errors& errors) const {
    return errors.relative <= tolerance_.relative ||
           (tolerance_.allows_rounding && errors.excess <= 1);
  }

  // Bets that the whole step is the last, and checks it with the integrals that are due at the end.
  bool finishes() {
    ledger_.move(1);
    if (!ledger_.settle(step_revival)) return false;
    Integrals<D> integrals = cells_.integrate(team_);
    Values held(integrals.cells.size());
    for (int i = 0; i < count(held); ++i) held[i] = integrals.cells[i].mass;
    if (is_met(measure(held))) final_integrals = std::move(integrals);
    return !final_integrals.cells.empty();
  }

  // Shortens the step until it helps. Its length comes back as zero if none does. With a
  // `strict_goal`, it must reach that error or end before the dual objective falls.
  Outcome search(double length, double error, double strict_goal) {
    for (; length > 1e-18; length /= ledger_.jumps() && length < 1e-3 ? 8 : 2) {
      ledger_.move(length);
      if (!ledger_.weigh(length < short_step ? short_step_revival : step_revival) ||
          ledger_.has_collapsed())
        continue;
      const auto [before, after] = ledger_.slopes();
      // Across a gap in the support the error stays put while the dual objective rises. The rise
      // is the mean of its slopes at both ends, which keep the digits that its values lose.
      const bool rises =
          before > 0 && (strict_goal ? after >= 0 : (before + after) / 2 > 0.1 * before);
      if (rises ||
          ledger_.typical_error() <= (strict_goal ? strict_goal : (1 - length / 4) * error))
        return {length, before > 0 ? after / before : 0};
    }
    ledger_.move(0);
    if (!ledger_.weigh(1000)) throw NoDiagram();
    return {0, 0};
  }

  Cells<D>& cells_;
  Ledger<D>& ledger_;
  const Tolerance tolerance_;
  Report& report_;
  Team& team_;
};

}  // namespace

template <int D>
std::optional<Solved<D>> solve_weights(std::unique_ptr<Cells<D>> start, const Values& masses,
                                       Trim trim, Tolerance tolerance, Effort effort,
                                       Report& report, Team& team) {
  Integrals<D> integrals;
  {
    const auto ledger = trim.any() ? trimmed_ledger(*start, masses, trim, report, team)
                                   : std::make_unique<Ledger<D>>(*start, masses, report, team);
    if (!ledger->revive(effort)) return {};
    Newton<D> newton(*start, *ledger, tolerance, report, team);
    report.status = newton.run(effort);
    integrals = std::move(newton.final_integrals);
  }
  if (integrals.cells.empty()) integrals = start->integrate(team);
  return Solved<D>{std::move(start), std::move(integrals)};
}

template std::optional<Solved<2>> solve_weights(std::unique_ptr<Cells<2>>, const Values&, Trim,
                                                Tolerance, Effort, Report&, Team&);
template std::optional<Solved<3>> solve_weights(std::unique_ptr<Cells<3>>, const Values&, Trim,
                                                Tolerance, Effort, Report&, Team&);

}  // namespace sdot
