// The first stage of the continuation on a surface or a curve: the smoothed problem, from coarse to
// fine, by the same Newton method as any other. Its weights leave the exact cells about a tenth off
// their masses, for the price of about one diagram.
#include "solve/levels.h"
#include "solve/problem.h"

namespace sdot {
namespace {

constexpr int first_sites = 32;  // a level with fewer costs more than it saves
// The typical error at which a level ends. Below the second, the quadrature's own error dominates.
constexpr double coarse_error = 0.22, finest_error = 0.08;
constexpr double useless_error = 1;
constexpr Tolerance solved{1e-3, true};
constexpr int level_iterations = 60;  // it takes most of these to carry mass over a wide gap
// Equal points share every node, so the work grows as the square of their number.
constexpr double most_repeats = 0.05;

}  // namespace

template <int D>
std::vector<Site<D>> Problem<D>::smoothed(std::vector<Site<D>> sites, Values masses) const {
  if (!cloud.constraint->is_full() || cloud.repeats > most_repeats * cloud.size()) return {};
  const auto smoothing = target.smoothing(cloud, pool);
  if (!smoothing) return {};
  auto levels = levels_of<D>({std::move(sites), std::move(masses), {}}, first_sites,
                             Cluster::at_centre, pool);
  for (int k = count(levels) - 1; k >= 0; --k) {
    Level<D>& level = levels[k];
    for (MassMap* map = &smoothing->refine(level.sites, level.masses); map;
         map = smoothing->sharpen()) {
      Report own;  // its cells are no diagrams
      own.iterations = report.iterations;
      DualProblem dual(*map, weights_of(level.sites.data(), count(level.sites)), level.masses, own,
                       pool);
      const EarlyStop early{
          infinity,
          [&] { return square(dual.weighted_error() / (k ? coarse_error : finest_error)); }};
      const auto solve = [&] {
        return run_newton(
            dual, solved, effort(level_iterations), [&] { return map->masses; }, early, own);
      };
      bool has_failed = false;
      attempt(solve, has_failed);
      report.iterations = own.iterations;
      // The powers of a distant cloud may not fit in single precision.
      const auto is_lost = [](const Site<D>& site) { return !std::isfinite(site.weight.high); };
      if (has_failed || !(dual.weighted_error() < useless_error) ||
          std::any_of(level.sites.begin(), level.sites.end(), is_lost))
        return {};
    }
    if (smoothing->is_crowded()) return {};
  }
  return std::move(levels[0].sites);
}

template std::vector<Site<2>> Problem<2>::smoothed(std::vector<Site<2>>, Values) const;
template std::vector<Site<3>> Problem<3>::smoothed(std::vector<Site<3>>, Values) const;

}  // namespace sdot
