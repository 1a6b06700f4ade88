#include "solve/start.h"
#include "solve/trimming.h"

namespace sdot {
namespace {

constexpr int group = 4;
constexpr int rough_iterations = 50;  // for a problem that only provides the start of the next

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

// Equal weights, with which the nearest site's ball covers the box.
template <int D>
void cover(const Box<D>& box, std::vector<Site<D>>& sites) {
  double radius = infinity;
  for (const Site<D>& site : sites)
    radius = std::min(radius, norm(site.position - (box.low + box.size / 2)) + norm(box.size) / 2);
  for (Site<D>& site : sites) site.weight = {square(radius), 0};
}

Effort effort_of(int attempt, int iterations) {
  return {iterations, attempt ? 100.0 : 5.0, std::pow(0.1, attempt)};
}

}  // namespace

template <int D>
std::optional<Solved<D>> Problem<D>::solve_coarse_to_fine(std::optional<int> patience) const {
  const Tolerance rough{target.rough_tolerance, true};
  bool slow = false;
  const int max_iterations = options.max_iterations;
  // Solves a problem on the way, roughly, or the real one. Should reviving a start prove too hard,
  // it is made again, more timidly, and its cells ask for less.
  const auto solve = [&](const Values& masses, bool last, auto make_start) {
    const int limit =
        last ? max_iterations : std::min(report.iterations + rough_iterations, max_iterations);
    for (int attempt = 0; attempt < 6; ++attempt) {
      Effort effort = effort_of(attempt, limit);
      if (patience) effort.patience = *patience;
      auto solved = solve_weights(make_start(attempt > 0), masses, cloud.trim,
                                  last ? options.tolerance : rough, effort, report, team);
      slow = patience && (report.status == Status::iterations || report.status == Status::stalled);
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
  if (cloud.trim.target) cover(target.frame.box, levels.back().sites);
  const auto is_last = [&] { return count(levels) == 1 && floor <= lightest; };
  Solved<D> solved = solve(levels.back().masses, is_last(),
                           [&](bool) { return target.cells(levels.back().sites, cloud, team); });
  while (count(levels) > 1 && !slow) {
    const std::vector<int> kept = std::move(levels.back().kept);
    levels.pop_back();
    solved = solve(levels.back().masses, is_last(), [&](bool timid) {
      auto finer =
          solved.cells->refined(solved.integrals, levels.back().sites, kept, group, timid, team);
      cap_weights(finer->sites(), count(levels.back().sites),
                  ceiling_of(solved.cells->sites(), count(kept), cloud.trim));
      return finer;
    });
  }
  while (!is_last() && !slow) {
    // A stage that ran out of iterations goes on: from there, the next would be harder still.
    if (report.status != Status::iterations || report.iterations >= max_iterations) floor /= 10;
    solved = solve(staged_masses(), is_last(), [&](bool) { return solved.cells->clone(); });
  }
  if (slow) return {};
  return solved;
}

// Where points tie over a flat face or at the ceiling, the dual objective has kinks that Newton's
// method is slow to find. Shaking the points far harder rounds those off. The shake then dies away
// by stages, and each stage's borders foretell the next one's.
template <int D>
Solved<D> Problem<D>::solve_shaken() const {
  const auto shaken = [&](double times) {
    Cloud<D> copy = cloud;
    for (int i = 0; i < cloud.size(); ++i)
      for (int k = 0; k < D; ++k) {
        const double shake = (times - 1) * cloud.shakes[i][k];
        copy.sites[i].position[k] += target.frame.box.periodic[k] ? snap(shake) : shake;
      }
    return copy;
  };
  constexpr double rate = 0.2, least = 20;  // piles of hundreds need that much to keep their digits
  const SolveOptions on_the_way{{0.01, true}, options.max_iterations};
  double times = 3e8;  // a thirtieth of the cloud
  Cloud<D> earlier = shaken(times);
  Solved<D> solved = *Problem{target, earlier, on_the_way, report, team}.solve_coarse_to_fine();
  for (double factor = rate; times > least;) {
    std::copy_n(solved.cells->sites(), cloud.size(), earlier.sites.begin());
    Cloud<D> calmer = shaken(times = std::max(least, times * factor));
    const auto sites = Problem{target, calmer, options, report, team}.predict(
        earlier, solved.integrals, up_to(cloud.size()), Move::known_long);
    const int before = report.iterations,
              limit = times > least
                          ? std::min(before + 2 * rough_iterations, options.max_iterations)
                          : options.max_iterations;
    std::optional<Solved<D>> next;
    for (int attempt = 0; !next; ++attempt) {
      if (attempt == 6) throw NoDiagram();
      next = solve_weights(target.cells(sites, calmer, team), cloud.masses, cloud.trim,
                           (times > least ? on_the_way : options).tolerance,
                           effort_of(attempt, limit), report, team);
    }
    factor = report.iterations - before <= 2 ? std::max(factor * factor, 0.02) : rate;
    solved = std::move(*next), earlier = std::move(calmer);
  }
  return solved;
}

template <int D>
Solved<D> Problem<D>::solve_cold() const {
  if (!cloud.line.empty())
    if (auto solved = solve_on_line()) return std::move(*solved);
  if (cloud.shakes.empty()) return *solve_coarse_to_fine();
  try {
    if (auto solved = solve_coarse_to_fine(cloud.trim.points ? 40 : 20)) return std::move(*solved);
  } catch (const NoDiagram&) {  // ties can also keep starved cells from sharing
  }
  if (!cloud.trim.points) return solve_shaken();
  // Far from the target, a shake changes which points are trimmed, and may do more harm than good.
  try {
    SolveOptions limited = options;
    limited.max_iterations = (report.iterations + options.max_iterations) / 2;
    Solved<D> solved = Problem{target, cloud, limited, report, team}.solve_shaken();
    if (report.status == Status::converged || report.status == Status::rounding) return solved;
  } catch (const NoDiagram&) {
  }
  return *solve_coarse_to_fine();
}

template Solved<2> Problem<2>::solve_cold() const;
template Solved<3> Problem<3>::solve_cold() const;

}  // namespace sdot
