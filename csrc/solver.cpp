#include "solver.h"

#include "multigrid.h"
#include "tune.h"

namespace sdot {
namespace {

const double step_effort = tune("EFFORT", 0.5);

class Newton {
 public:
  Newton(const Density& density, Diagram& diagram, const Values& masses, Tolerance tolerance,
         Report& report, Team& team)
      : diagram_(diagram),
        masses_(masses),
        tolerance_(tolerance),
        report_(report),
        team_(team),
        size_(diagram.size()),
        claims_(size_),
        repair_(density, diagram, claims_, team),
        multigrid_(team),
        residual_(size_),
        units_(size_),
        weights_(size_) {}

  bool start(Effort effort) {
    for (int i = 0; i < size_; ++i) claims_[i] = effort.share * masses_[i];
    return evaluate(effort.start);
  }

  bool evaluate(double effort) {
    ++report_.diagrams;
    return repair_.run(effort);
  }

  Status run(int max_iterations) {
    double damping = tune("DAMP0", 0.01), length = 1, least_excess = infinity;
    for (int idle = 0;; ++report_.iterations) {
      const Errors errors = measure();
      report_.mass_error = errors.relative;
      if (errors.relative <= tolerance_.relative) return Status::converged;
      if (errors.excess <= 1 && tolerance_.allows_rounding) return Status::converged;
      // The bound on rounding is an estimate. Close to it, a lack of progress has the last word.
      idle = errors.excess < least_excess / 2 ? 0 : idle + 1;
      least_excess = std::min(least_excess, errors.excess);
      const bool at_floor = errors.over_rounding <= 100;
      if (at_floor && (idle > 6 || length == 0))
        return tolerance_.allows_rounding ? Status::converged : Status::rounding;
      if (length == 0) return Status::stalled;
      if (report_.iterations >= max_iterations) return Status::iterations;

      const double error = choose_units(errors.resolved);
      if (verbose)
        printf(
            "n %d it %d max %.2e excess %.2e (%d: m %.1e M %.1e r %.1e) rms %.2e len %.2e damp "
            "%.1e cg %ld feeds %ld flips %ld diagrams %d\n",
            size_, report_.iterations, errors.relative, errors.excess, errors.worst,
            masses_[errors.worst], repair_.cells()[errors.worst],
            repair_.cells().rounding(errors.worst), error, length, damping, counters[0].exchange(0),
            counters[1].exchange(0), counters[2].exchange(0), report_.diagrams);
      repair_.cells().derivative(damping, multigrid_.matrix());
      const double forcing = std::max(std::min(tune("ETA", 0.1), tune("ETA2", 1) * error),
                                      tune("ENOUGH", 0.1) / std::max(errors.excess, 1.0));
      multigrid_.solve(residual_, units_, forcing * error, step_);

      length = search(std::min(1.0, tune("GROW", 2) * length), error);
      if (length > 0)
        damping = length == 1 ? std::max(damping * tune("DOWN", 0.1), 1e-18)
                              : std::min(damping * tune("UP", 1) / length, tune("DMAX", 0.1));
    }
  }

 private:
  // The worst cell's mass error, measured in four ways.
  struct Errors {
    double relative = 0;       // over its mass
    double excess = 0;         // over what the tolerance and rounding allow together
    double over_rounding = 0;  // what exceeds the tolerance, over rounding
    double resolved = 0;       // what exceeds rounding, over its mass
    int worst = 0;

    Errors operator+(const Errors& b) const {
      return {std::max(relative, b.relative), std::max(excess, b.excess),
              std::max(over_rounding, b.over_rounding), std::max(resolved, b.resolved),
              excess > b.excess ? worst : b.worst};
    }
  };

  Errors measure() {
    const CellMasses& cells = repair_.cells();
    return team_.sum(size_, [&](int i) {
      weights_[i] = diagram_.weight(i);
      residual_[i] = masses_[i] - cells[i];
      claims_[i] = std::min(masses_[i], 3 * std::max(cells[i], 4 * cells.rounding(i)));
      const double error = std::abs(residual_[i]), allowed = tolerance_.relative * masses_[i];
      return Errors{error / masses_[i], error / (allowed + cells.rounding(i)),
                    (error - allowed) / (cells.rounding(i) + epsilon),
                    (error - cells.rounding(i)) / masses_[i], i};
    });
  }

  // Residuals count relative to each cell's size, so that small cells are not overlooked, but no
  // cell's rounding may outweigh the progress still to make. Returns their root mean square.
  double choose_units(double worst_error) {
    const CellMasses& cells = repair_.cells();
    const double next_goal =
        std::max(tolerance_.relative, 0.01 * square(std::min(worst_error, 1.0)));
    team_.for_each(size_, [&](int i) {
      units_[i] = std::max(masses_[i], cells[i]) + cells.rounding(i) / next_goal;
    });
    return typical_error();
  }

  double typical_error() {
    const CellMasses& cells = repair_.cells();
    return std::sqrt(team_.sum(size_, [&](int i) {
      return square((masses_[i] - cells[i]) / units_[i]);
    }) / size_);
  }

  void move(double length) {
    team_.for_each(size_, [&](int i) { diagram_.weight(i) = weights_[i] + length * step_[i]; });
  }

  double search(double length, double error) {
    const CellMasses& cells = repair_.cells();
    for (; length > 1e-18; length /= 2) {
      move(length);
      if (!evaluate(step_effort)) {
        if (verbose > 1) printf("  %g fail\n", length);
        continue;
      }
      const Vec slopes = team_.sum(size_, [&](int i) {
        return (diagram_.weight(i) - weights_[i]) * Vec{residual_[i], masses_[i] - cells[i]};
      });
      const double now = typical_error();
      if (verbose > 1) printf("  %g slopes %g %g err %g\n", length, slopes.x, slopes.y, now);
      if (now <= (1 - length / 4) * error) return length;
      if (slopes.x > 0 && slopes.y > -tune("SLOPE", 0.8) * slopes.x) return length;
    }
    move(0);
    evaluate(1000);
    return 0;
  }

  Diagram& diagram_;
  const Values& masses_;
  const Tolerance tolerance_;
  Report& report_;
  Team& team_;
  const int size_;
  Values claims_;
  Repair repair_;
  Multigrid multigrid_;
  Values residual_, units_, step_;
  std::vector<Weight> weights_;
};

}  // namespace

bool solve_weights(const Density& density, Diagram& diagram, const Values& masses,
                   Tolerance tolerance, Effort effort, Report& report, Team& team) {
  Newton newton(density, diagram, masses, tolerance, report, team);
  if (!newton.start(effort)) return false;
  report.status = newton.run(effort.iterations);
  return true;
}

}  // namespace sdot
