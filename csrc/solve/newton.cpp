#include "solve/newton.h"

#include "solve/trimming.h"

namespace sdot {
namespace {

// A step that needs more raises per site than this is too long. If it is short already, it gets
// more, or a few stubborn cells would stop all progress.
constexpr double step_revival = 0.25, short_step_revival = 5, short_step = 0.02;

double total_of(const Values& values) { return std::accumulate(values.begin(), values.end(), 0.0); }

// What is surely no noise, of an error with that bound on its rounding.
double resolved(double error, double rounding) {
  return error - std::clamp(error, -rounding / 4, rounding / 4);
}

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
  Newton(Cells<D>& cells, const Values& masses, Trim trim, Tolerance tolerance, Report& report,
         Team& team)
      : cells_(cells),
        sites_(cells.sites()),
        masses_(masses),
        trim_(trim),
        tolerance_(tolerance),
        report_(report),
        team_(team),
        size_(count(masses)),
        claims_{Values(size_), ceiling_of(sites_, size_, trim)},
        residual_(size_),
        units_(size_),
        dampings_(size_),
        weights_(size_),
        scales_(cells.scales(claims_, team)),
        held_(scales_->masses()),
        rounding_(scales_->rounding()),
        multigrid_(team) {
    for (double& mass : masses_) mass *= trim.capacity();
  }

  bool revive(Effort effort) {
    for (int i = 0; i < size_; ++i) claims_.masses[i] = effort.claim * masses_[i];
    return evaluate(effort.revival);
  }

  Status run(Effort effort) {
    Caution caution;
    Outcome last;
    double least_excess = infinity, previous_error = infinity, milestone = infinity;
    for (int idle = 0, waited = 0;; ++report_.iterations) {
      if (trim_.points) recruit();
      const Errors errors = measure([&](int i) { return held_[i]; });
      if (is_met(errors)) return Status::converged;
      const bool quadratic = errors.excess < least_excess / 5;
      idle = errors.excess < least_excess / 2 ? 0 : idle + 1;
      least_excess = std::min(least_excess, errors.excess);
      // The bound on rounding is an estimate. Close to it, a lack of progress has the last word.
      if (errors.over_rounding <= 100 && (idle > 6 || last.length == 0))
        return tolerance_.allows_rounding ? Status::converged : Status::rounding;
      const bool has_another_way = trim_.points && !trimmed_.plain;
      if (last.length == 0 && !has_another_way) return Status::stalled;
      if ((trimmed_.plain = has_another_way && last.length < short_step))
        last.length = 0.5, caution.length = 1;
      if (report_.iterations >= effort.iterations) return Status::iterations;

      const double error = linearise(errors.resolved);
      if (error < milestone / 2) milestone = error, waited = 0;
      if (++waited > effort.patience) return Status::iterations;
      caution.adapt(last, error, previous_error);
      team_.for_each(size_, [&](int i) {
        dampings_[i] = caution.damping_of_cell(std::abs(residual_[i]) / units_[i]);
      });
      scales_->derivative(dampings_, masses_, multigrid_.matrix());
      // As exact as the quadratic model deserves, and no more than the tolerance needs.
      const double forcing =
          std::max(std::min(0.1, 0.3 * error), 0.2 / std::max(errors.excess, 1.0));
      // After a step that went as predicted, the matrix has changed little.
      find_step(forcing * error, quadratic && last.length == 1 && previous_error < 0.2);
      previous_error = error;

      // Close to the solution, each step squares the error.
      if (quadratic && errors.excess * errors.resolved <= 2 && finishes()) {
        ++report_.iterations;
        return Status::converged;
      }
      // Scales that have learnt where the last step went wrong deserve another long one.
      last = search(std::max(caution.length, scales_->learns() ? 0.5 : 0), error,
                    trim_.any() && waited > 10 ? milestone / 2 : 0);
      if (trim_.any() && waited > 10 && typical_error() <= milestone / 2) milestone /= 2;
    }
  }

  std::optional<Integrals<D>> final_integrals;

 private:
  bool evaluate(double revival) {
    ++report_.diagrams;
    if (!scales_->weigh(revival + left_behind())) return false;
    return !lower_ceiling(sites_, masses_, trim_, claims_.ceiling) ||
           scales_->weigh(revival + left_behind());
  }

  // Raises the ceiling until the sites that hold mass can hold it all. No derivative says how far
  // that is, but feeding shows where each of the others comes in.
  void recruit() {
    double stride = 1e-3;
    for (int attempt = 0; attempt < 40; ++attempt, stride *= 8) {
      Sum shortfall{1 - trim_.target};
      for (int i = 0; i < size_; ++i)
        if (held_[i] > 1e-9 * masses_[i] || !(sites_[i].weight == claims_.ceiling))
          shortfall += -masses_[i];
      if (shortfall <= 4 * epsilon) return;
      for (int i = 0; i < size_; ++i)
        claims_.masses[i] =
            held_[i] > 1e-9 * masses_[i] ? std::min(masses_[i], held_[i]) : masses_[i];
      for (int i = 1; i < size_ && attempt == 0; ++i)
        if ((held_[i] > 0) != (held_[i - 1] > 0))
          stride = std::min(stride, norm(sites_[i].position - sites_[i - 1].position) / 16);
      const Weight before = claims_.ceiling;
      for (int i = 0; i < size_; ++i) weights_[i] = sites_[i].weight;
      claims_.ceiling += stride;
      if (evaluate(5)) continue;
      claims_.ceiling = before;
      for (int i = 0; i < size_; ++i) sites_[i].weight = weights_[i];
      if (!evaluate(1000)) throw NoDiagram();
      return;
    }
  }

  // Of the sites, those that may only need raising to the ceiling.
  double left_behind() const {
    int idle = 0;
    for (int i = 0; i < count(before_); ++i)
      idle += weights_[i] == ceiling_ && claims_.ceiling - sites_[i].weight > 0;
    return 1.0 * idle / size_;
  }

  // A site at the ceiling may hold less than its share.
  double lack_of(int i, double held) const {
    return sites_[i].weight == claims_.ceiling ? std::min(masses_[i] - held, 0.0)
                                               : masses_[i] - held;
  }

  // Of all cells together. Without a void it is zero.
  template <class MassOf>
  double total_lack(MassOf mass_of) const {
    if (!trim_.target) return 0;
    Sum lack{1 - trim_.target};
    for (int i = 0; i < size_; ++i) lack += -mass_of(i);
    return lack;
  }

  double resolved_total_lack() const {
    return resolved(total_lack([&](int i) { return held_[i]; }), total_of(rounding_));
  }

  Errors errors_of(double lack, double mass, double rounding) const {
    const double error = std::abs(lack), allowed = tolerance_.relative * mass;
    return {error / mass, (error - rounding) / mass, error / (allowed + rounding),
            (error - allowed) / (rounding + epsilon)};
  }

  template <class MassOf>
  Errors measure(MassOf mass_of) {
    Errors errors = team_.sum(
        size_, [&](int i) { return errors_of(lack_of(i, mass_of(i)), masses_[i], rounding_[i]); });
    // Even a rough solution needs the balls about right.
    if (const double lack = total_lack(mass_of))
      errors =
          errors + errors_of(lack, (1 - trim_.target) * std::min(1.0, 0.02 / tolerance_.relative),
                             total_of(rounding_));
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
      residual_[i] = lack_of(i, held_[i]);
      // No cell is starved as it stands, so a short enough step needs no repair.
      claims_.masses[i] = std::min(masses_[i], 3 * std::max(held_[i], 4 * rounding_[i]));
      // Small cells count as much as large ones, but rounding never outweighs real progress.
      units_[i] = std::max(masses_[i], held_[i]) + rounding_[i] / next_goal;
      if (trim_.points && weights_[i] == claims_.ceiling) claims_.masses[i] = masses_[i];
    });
    ceiling_ = claims_.ceiling;
    if (trim_.any()) before_ = held_;
    return typical_error();
  }

  double typical_error() {
    return std::sqrt(team_.sum(size_, [&](int i) {
      return square(lack_of(i, held_[i]) / units_[i]);
    }) / size_ + (trim_.points ? square(resolved_total_lack() / (1 - trim_.target)) : 0));
  }

  void find_step(double accuracy, bool like_the_last) {
    if (!trim_.any()) {
      like_the_last ? multigrid_.refresh() : multigrid_.coarsen();
      return multigrid_.solve(residual_, units_, accuracy, step_);
    }
    // Damped as if each cell were a whole disc, so that all hang on the void.
    Values depths(size_), held(size_), rims = scales_->rims();
    // The noise of a distant site's mass must not be passed on to its neighbours.
    Sum total{resolved_total_lack()};
    for (int i = 0; i < size_; ++i) {
      depths[i] = ceiling_ - weights_[i];
      total += held[i] = held_[i] + (residual_[i] - resolved(residual_[i], rounding_[i]));
    }
    for (int i = 0; i < count(rims); ++i)
      rims[i] =
          std::max(rims[i], dampings_[i] * std::min(masses_[i], held_[i] + 0.01 * masses_[i]) /
                                std::max(weights_[i].high, 1e-30));
    trimmed_.solve(multigrid_.matrix(), {masses_, held, depths, rims, units_, total}, trim_,
                   *std::min_element(dampings_.begin(), dampings_.end()), accuracy, team_);
  }

  // Of the dual objective along the way just gone, at its start and at its end.
  Vec2 slopes() {
    if (!trim_.any())
      return team_.sum(size_, [&](int i) {
        return (sites_[i].weight - weights_[i]) * Vec2{residual_[i], masses_[i] - held_[i]};
      });
    const double lift = trim_.points ? claims_.ceiling - ceiling_ : 0;
    Sum before{1 - trim_.target}, after = before;
    for (int i = 0; i < size_; ++i) before += -before_[i], after += -held_[i];
    return lift * Vec2{before, after} + team_.sum(size_, [&](int i) {
      const bool stayed = weights_[i] == ceiling_ && sites_[i].weight == claims_.ceiling;
      return (stayed ? 0 : sites_[i].weight - weights_[i] - lift) *
             Vec2{masses_[i] - before_[i], masses_[i] - held_[i]};
    });
  }

  void move(double length) {
    if (trim_.any())
      claims_.ceiling = trimmed_.apply(weights_, ceiling_, length, sites_);
    else
      team_.for_each(size_, [&](int i) { sites_[i].weight = weights_[i] + length * step_[i]; });
  }

  // Bets that the whole step is the last, and checks it with the integrals that are due at the end.
  bool finishes() {
    move(1);
    ++report_.diagrams;
    if (!scales_->settle(step_revival + left_behind())) return false;
    Integrals<D> integrals = cells_.integrate(team_);
    if (is_met(measure([&](int i) { return integrals.cells[i].mass; })))
      final_integrals = std::move(integrals);
    return final_integrals.has_value();
  }

  // Halves the step until it helps. Its length comes back as zero if none does.
  // At the ceiling the two ways to help can undo each other. So with a `strict_goal`, a step must
  // reach that error, or end before the dual objective falls.
  Outcome search(double length, double error, double strict_goal) {
    const double shortest = trim_.points && !trimmed_.plain ? 1e-14 : 1e-18;
    for (; length > shortest; length /= trim_.points && length < 1e-3 ? 8 : 2) {
      move(length);
      if (!evaluate(length < short_step ? short_step_revival : step_revival)) continue;
      // No raise revives balls that have shrunk to nothing along with the ceiling.
      if (trim_.points && trim_.target &&
          total_of(held_) < 0.3 * std::min(total_of(before_), 1 - trim_.target))
        continue;
      const auto [before, after] = slopes();
      // Across a gap in the support the error stays put while the dual objective rises. The rise
      // is the mean of its slopes at both ends, which keep the digits that its values lose.
      const bool rises = before > 0 && (before + after) / 2 > 0.1 * before;
      if (strict_goal ? (before > 0 && after >= 0) || typical_error() <= strict_goal
                      : rises || typical_error() <= (1 - length / 4) * error)
        return {length, before > 0 ? after / before : 0};
    }
    move(0);
    if (!evaluate(1000)) throw NoDiagram();
    return {0, 0};
  }

  Cells<D>& cells_;
  Site<D>* const sites_;
  Values masses_;  // or with trimmed points, the most that each may hold
  const Trim trim_;
  const Tolerance tolerance_;
  Report& report_;
  Team& team_;
  const int size_;
  Claims claims_;
  Values before_, residual_, units_, dampings_, step_;
  std::vector<Weight> weights_;
  const std::unique_ptr<Scales> scales_;
  const Values &held_, &rounding_;
  Multigrid multigrid_;
  TrimmedStep trimmed_;
  Weight ceiling_;  // before the step
};

}  // namespace

template <int D>
std::optional<Solved<D>> solve_weights(std::unique_ptr<Cells<D>> start, const Values& masses,
                                       Trim trim, Tolerance tolerance, Effort effort,
                                       Report& report, Team& team) {
  std::optional<Integrals<D>> integrals;
  {
    Newton<D> newton(*start, masses, trim, tolerance, report, team);
    if (!newton.revive(effort)) return {};
    report.status = newton.run(effort);
    integrals = std::move(newton.final_integrals);
  }
  if (!integrals) integrals = start->integrate(team);
  return Solved<D>{std::move(start), std::move(*integrals)};
}

template std::optional<Solved<2>> solve_weights(std::unique_ptr<Cells<2>>, const Values&, Trim,
                                                Tolerance, Effort, Report&, Team&);
template std::optional<Solved<3>> solve_weights(std::unique_ptr<Cells<3>>, const Values&, Trim,
                                                Tolerance, Effort, Report&, Team&);

}  // namespace sdot
