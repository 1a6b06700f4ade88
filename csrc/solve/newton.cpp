#include "solve/newton.h"

namespace sdot {
namespace {

using LastStep = DualProblem::LastStep;

// A start that cannot be revived is tried again, with a last resort of raises per site and with
// goals that are ten times smaller each time.
constexpr int start_attempts = 6;
constexpr Budget last_resort_budget{100};

// Cells that tie make the error jump, so a step that has to be short may have to be very short.
// Below the second length it shrinks eightfold, and below the third it changes no mass.
constexpr double short_step = 0.02, very_short_step = 1e-3, shortest_step = 1e-18;
constexpr int max_revisions = 30;   // of one step, before it is shortened instead
constexpr double least_rise = 0.1;  // Armijo's constant, for the dual objective
// After so many steps in which the error has not halved, steps may be undoing each other.
constexpr int cycle_steps = 10;
// With a smaller typical error, another start would only come back to where this one is.
constexpr double nearly_solved = 1e-3;

// The bound on rounding is an estimate. Within this factor of it, so many steps without progress
// show that rounding is what is left.
constexpr double rounding_margin = 100;
constexpr int rounding_steps = 7;

// Convergence counts as quadratic once a step cuts the worst error by this factor. If the typical
// error was also small, the Jacobian has hardly changed.
constexpr double quadratic_gain = 5, small_error = 0.2;

// After an early stop has failed, the next is tried at this factor above the error at which it
// should succeed, or at so much of the present error.
constexpr double hope = 2.5, least_gain = 0.3;
// Beyond this typical error, the Jacobian says too little of the way ahead to judge an early stop.
constexpr double model_range = 0.3;

bool is_met(const Errors& errors, Tolerance tolerance) {
  return errors.relative <= tolerance.relative || (tolerance.allows_rounding && errors.excess <= 1);
}

// Close to the solution a step squares the error. This leaves a factor of 100 to spare.
double hoped_for(const Errors& errors, Tolerance tolerance) {
  return std::max(tolerance.relative, 0.01 * square(std::min(errors.resolved, 1.0)));
}

// The relative residual to which the linear system is solved: at most a tenth, in proportion to the
// error so that convergence stays quadratic, and never below a fifth of what the tolerance needs.
double forcing_term(double error, const Errors& errors) {
  return std::max(std::min(0.1, 0.3 * error), 0.2 / std::max(errors.excess, 1.0));
}

// Counts the steps since a value last halved.
struct Progress {
  void note(double value) {
    if (value <= milestone / 2) milestone = value, steps_waited = 0;
    ++steps_waited;
  }

  double milestone = infinity;
  int steps_waited = 0;
};

bool revive_start(DualProblem& problem, Effort effort) {
  if (effort.start_budget) return problem.start(1, *effort.start_budget);
  for (int attempt = 0; attempt < start_attempts; ++attempt)
    if (problem.start(std::pow(0.1, attempt), attempt ? last_resort_budget : ample_budget))
      return true;
  return false;
}

// The one rule to accept a step: it lowers the error, or it raises the dual objective. Across a gap
// in the support only the second can happen. If steps may be undoing each other, the error must
// halve, or the rise must last to the end of the step.
bool is_acceptable(const DualProblem& problem, double length, double error, Progress progress) {
  // The rise is the mean of the slopes at both ends, which keep the digits that the values lose.
  const auto [before, after] = problem.slopes();
  if (progress.steps_waited > cycle_steps)
    return (before > 0 && after >= 0) || problem.typical_error() <= progress.milestone / 2;
  return (before > 0 && (before + after) / 2 > least_rise * before) ||
         problem.typical_error() <= (1 - length / 4) * error;
}

// Backtracks until the step is acceptable, and returns its length, which is zero if it never is.
double line_search(DualProblem& problem, double length, double error, Progress progress) {
  for (int trials = 1; length > shortest_step; ++trials) {
    problem.move(length);
    if (problem.evaluate(length < short_step ? ample_budget : step_budget) &&
        is_acceptable(problem, length, error, progress))
      return length;
    if (!problem.reject_trial(trials <= max_revisions)) length /= length < very_short_step ? 8 : 2;
  }
  problem.move(0);
  if (!problem.evaluate({infinity})) throw NoDiagram();
  return 0;
}

}  // namespace

bool run_newton(DualProblem& problem, Tolerance tolerance, Effort effort,
                const std::function<Values()>& integrate, const EarlyStop& early, Report& report) {
  report.stopped_early = false;
  if (!revive_start(problem, effort)) return false;
  Errors integrated;
  const auto check = [&] {
    integrated = problem.errors(integrate(), tolerance);
    report.mass_error = integrated.relative, report.status = Status::converged;
    return integrated;
  };
  // Integrates, and says whether that meets the tolerance.
  const auto certify = [&] {
    problem.release();
    return is_met(check(), tolerance);
  };
  const auto give_up = [&](Status status) {
    if (!certify()) report.status = status;
    if (report.status == Status::rounding && tolerance.allows_rounding &&
        integrated.over_rounding <= rounding_margin)
      report.status = Status::converged;
    return true;
  };

  Damping damping;
  Progress progress;
  double length = 1, least_excess = infinity, previous_error = infinity;
  double worth_a_check = model_range;  // the typical error at which an early stop may succeed
  for (int idle = 0, failures = 0;; ++report.iterations) {
    const Errors errors = problem.errors(problem.cell_masses(), tolerance);
    if (std::isnan(errors.excess)) return give_up(Status::stalled);
    if (is_met(errors, tolerance)) {
      if (certify()) return true;
      // The integrals round otherwise than the masses did, so it goes on.
      if (!problem.evaluate({infinity})) throw NoDiagram();
    }
    if (early.excess && errors.relative <= early.mass_error) {
      const double typical = problem.weighted_error();
      if (typical <= worth_a_check) {
        const double excess = check().relative <= early.mass_error ? early.excess() : 2;
        if (excess <= 1) return report.stopped_early = true;
        worth_a_check = typical * std::max(hope / std::sqrt(excess), least_gain);
      }
    }
    const bool is_quadratic = errors.excess < least_excess / quadratic_gain;
    idle = errors.excess < least_excess / 2 ? 0 : idle + 1;
    least_excess = std::min(least_excess, errors.excess);
    if (errors.over_rounding <= rounding_margin && (idle >= rounding_steps || length == 0))
      return give_up(Status::rounding);
    // After one failed search, a step with more damping may still go another way.
    failures = length == 0 ? failures + 1 : 0;
    if (failures == 2) return give_up(Status::stalled);
    if (report.iterations >= effort.iterations) return give_up(Status::iterations);

    // Linearising may raise the bound of partial transport, and so undo what the last step gained.
    const double reached = previous_error < infinity ? problem.typical_error() : infinity;
    problem.linearise(hoped_for(errors, tolerance));
    const double error = problem.typical_error();
    progress.note(std::min(error, reached));
    if (progress.steps_waited > effort.patience && progress.milestone > nearly_solved)
      return give_up(Status::iterations);
    LastStep last = length < short_step ? LastStep::fell_short : LastStep::ordinary;
    if (is_quadratic && length == 1 && previous_error < small_error) last = LastStep::as_predicted;
    length = damping.adapt(length, error, std::exchange(previous_error, error));
    // A very short step may be judged by rounding alone, and then never get to grow again.
    if (length < very_short_step && progress.steps_waited % cycle_steps == 0) length = 1;
    problem.find_step(damping, forcing_term(error, errors) * error, last);

    // If this step should be the last, the final integrals check it, which saves a diagram.
    if (is_quadratic && errors.excess * errors.resolved <= 2) {
      problem.move(1);
      if (problem.evaluate(step_budget, DualProblem::Extent::diagram_only) && certify())
        return ++report.iterations, true;
    }
    length = line_search(problem, length, error, progress);
  }
}

}  // namespace sdot
