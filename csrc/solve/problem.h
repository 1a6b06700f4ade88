// One transport problem, and the ways to start Newton's method on it.
#pragma once

#include "solve/newton.h"
#include "solve/target.h"

namespace sdot {

// Tries a start that has a fallback. It fails if it returns nothing, or finds no diagram.
template <class Start>
auto attempt(Start start, bool& has_failed) -> decltype(start()) {
  try {
    if (auto solved = start()) return solved;
  } catch (const NoDiagram&) {
  }
  has_failed = true;
  return {};
}

// If more of the facets have turned round, a cold start is about as quick as a warm one.
inline constexpr double max_reversed_share = 0.06;

template <int D>
double coupling_of(const Facet<D>& facet) {
  return facet.jacobian + coupling_of_pieces * facet.uniform_jacobian;
}

template <int D>
struct Problem {
  const Target<D>& target;
  const Cloud<D>& cloud;
  SolveOptions options;
  Report& report;
  ThreadPool& pool;
  // With a tolerance on the value: the error of some cells, over what it allows.
  std::function<double(const Solved<D>&)> excess{};

  // From nothing: see continuation.cpp.
  Solved<D> solve_cold() const;
  // From the solution for an earlier position of the same points: see predictor.cpp. Returns
  // nothing if that is too far off to be of use. `before` may lack its cells. If its solve was cut
  // short after some steps, this one goes on for as many: starting cold would only repeat those.
  std::optional<Solved<D>> solve_warm(const Cloud<D>& earlier, const Solved<D>& before,
                                      CutShort cut_short) const;
  // That, for a solve that was cut short while its sites were perturbed: see continuation.cpp.
  std::optional<Solved<D>> resume_path(const Cloud<D>& earlier, const Integrals<D>& integrals,
                                       const std::vector<int>& now, double perturbation) const;
  // The same from what `store_start` has kept of it: see stored_start.cpp.
  std::optional<Solved<D>> solve_stored(const StoredStart& stored, int points) const;
  // From the potential of each site, up to one constant. Returns nothing if those are far off, as
  // it judges by the cells that are empty at once if it is `wary`.
  std::optional<Solved<D>> solve_from(const Values& potentials, bool wary = true) const;
  // For a cloud on a line: see line_start.cpp. Returns nothing if that fails.
  std::optional<Solved<D>> solve_on_line() const;

  // The sites with the weights of the smoothed problem, or none: see smoothed_start.cpp.
  std::vector<Site<D>> smoothed(std::vector<Site<D>> sites, Values masses) const;

  // Whether the cloud has changed its shape so much that the smoothed start is quicker than a warm
  // one. Earlier site k is site now[k].
  bool has_deformed(const Cloud<D>& earlier, const std::vector<int>& now) const;

  // For so many further steps, as far as the caller allows.
  Effort effort(int steps) const {
    return {report.iterations + std::min(steps, options.max_iterations - report.iterations)};
  }
  bool is_out_of_steps() const { return report.iterations >= options.max_iterations; }
  // Runs Newton's method from a start that has a fallback. Returns nothing if that is of more use.
  std::optional<Solved<D>> try_from(Cells<D> cells, int steps, Budget start_budget) const {
    Effort limited = effort(steps);
    limited.start_budget = start_budget;
    auto solved =
        correct(std::move(cells), cloud.masses, options.tolerance, limited, {infinity, 0}, true);
    if (report.status != Status::converged && !is_out_of_steps()) return {};
    return solved;
  }

  // Runs Newton's method from the weights of `cells`, none above `bound`. Returns nothing if they
  // could not be revived. With `may_stop_early`, it also ends once the value is accurate enough.
  std::optional<Solved<D>> correct(Cells<D> cells, const Values& masses, Tolerance tolerance,
                                   Effort effort, Weight bound = {infinity, 0},
                                   bool may_stop_early = false) const {
    Solved<D> solved{std::move(cells), {}};
    const auto integrate = [&] {
      solved.integrals = {};  // so that there are never two in memory
      solved.integrals = solved.cells->integrate(pool);
      Values found(masses.size());
      for (int i = 0; i < count(found); ++i) found[i] = solved.integrals.cells[i].mass;
      return found;
    };
    std::vector<Weight> weights = weights_of(solved.cells->sites(), count(masses));
    for (Weight& weight : weights) weight = at_most(weight, bound);
    const auto map = solved.cells->mass_map(pool);
    const auto dual =
        cloud.constraint->dual_problem(*map, std::move(weights), masses, report, pool);
    EarlyStop early;
    if (excess && may_stop_early) {
      early = {options.mass_error, [&] { return excess(solved); }};
    }
    if (!run_newton(*dual, tolerance, effort, integrate, early, report)) return {};
    return solved;
  }

  // The cloud's sites, with weights that keep the facets of an earlier solution in place. Earlier
  // site k is site now[k], or has gone if that is −1. Unless the move is known to be long, the
  // result is empty if too many facets have turned round.
  std::vector<Site<D>> predict(const Cloud<D>& earlier, const Integrals<D>& integrals,
                               const std::vector<int>& now, bool is_long_move) const;
};

// For a cloud whose sites have their optimal weights. `points` counts those without a site too.
template <int D>
StoredStart store_start(const Target<D>& target, const Cloud<D>& cloud,
                        const Integrals<D>& integrals, int points, CutShort cut_short);

}  // namespace sdot
