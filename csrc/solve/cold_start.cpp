#include "solve/start.h"

namespace sdot {
namespace {

constexpr int group = 4;
// Enough for a problem that only provides the start of the next.
constexpr Tolerance rough{0.3, true};
constexpr int rough_iterations = 50;

template <int D>
struct Level {
  std::vector<Site<D>> sites;
  Values masses;
  std::vector<int> kept;  // where each site stands in the next finer level
};

// Each group hands its mass to the member nearest its centre.
template <int D>
Level<D> thin(const Level<D>& fine) {
  Level<D> coarse;
  for (int begin = 0; begin < count(fine.sites); begin += group) {
    const int end = std::min(begin + group, count(fine.sites));
    const auto from_first = [&](int i) {
      return fine.sites[i].position - fine.sites[begin].position;
    };
    double mass = 0;
    Vec<D> moment;
    for (int i = begin; i < end; ++i) {
      mass += fine.masses[i];
      moment += fine.masses[i] * from_first(i);
    }
    int nearest = begin;
    for (int i = begin; i < end; ++i)
      if (norm2(from_first(i) - moment / mass) < norm2(from_first(nearest) - moment / mass))
        nearest = i;
    coarse.sites.push_back(fine.sites[nearest]);
    coarse.masses.push_back(mass);
    coarse.kept.push_back(nearest);
  }
  return coarse;
}

Values raised_to(double floor, Values masses) {
  for (double& mass : masses) mass = std::max(mass, floor);
  Sum total;
  for (const double mass : masses) total += mass;
  for (double& mass : masses) mass /= total;
  return masses;
}

}  // namespace

template <int D>
Solved<D> Problem<D>::solve_cold() const {
  const int max_iterations = options.max_iterations;
  // Solves a problem on the way, roughly, or the real one. Should reviving a start prove too hard,
  // it is made again, more timidly, and its cells ask for less.
  const auto solve = [&](const Values& masses, bool last, auto make_start) {
    const int limit =
        last ? max_iterations : std::min(report.iterations + rough_iterations, max_iterations);
    for (int attempt = 0; attempt < 6; ++attempt) {
      const Effort effort{limit, attempt ? 100.0 : 5.0, std::pow(0.1, attempt)};
      auto solved = solve_weights(make_start(attempt > 0), masses, last ? options.tolerance : rough,
                                  effort, report, team);
      if (solved) return std::move(*solved);
    }
    throw NoDiagram();
  };

  // A step sized for large cells would crush groups of tiny ones, so those shrink by stages.
  const double lightest = *std::min_element(cloud.masses.begin(), cloud.masses.end());
  double floor = 0.01 / cloud.size();
  const auto staged_masses = [&] {
    return floor > lightest ? raised_to(floor, cloud.masses) : cloud.masses;
  };

  std::vector<Level<D>> levels{{cloud.sites, staged_masses(), {}}};
  while (count(levels.back().sites) > group) levels.push_back(thin(levels.back()));
  const auto is_last = [&] { return count(levels) == 1 && floor <= lightest; };
  Solved<D> solved = solve(levels.back().masses, is_last(), [&](bool) {
    return target.cells(levels.back().sites, cloud.reach, team);
  });
  while (count(levels) > 1) {
    const std::vector<int> kept = std::move(levels.back().kept);
    levels.pop_back();
    solved = solve(levels.back().masses, is_last(), [&](bool timid) {
      return solved.cells->refined(solved.integrals, levels.back().sites, kept, group, timid, team);
    });
  }
  while (!is_last()) {
    // A stage that ran out of iterations goes on: from there, the next would be harder still.
    if (report.status != Status::iterations || report.iterations >= max_iterations) floor /= 10;
    solved = solve(staged_masses(), is_last(), [&](bool) { return solved.cells->clone(); });
  }
  return solved;
}

template Solved<2> Problem<2>::solve_cold() const;
template Solved<3> Problem<3>::solve_cold() const;

}  // namespace sdot
