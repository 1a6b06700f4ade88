#include "start.h"

namespace sdot {
namespace {

constexpr int group = 4;
// Enough for a problem that only provides the start of the next.
constexpr Tolerance rough{0.3, true};
constexpr int rough_iterations = 50;

struct Level {
  std::vector<Site> sites;
  Values masses;
  std::vector<int> kept;  // where each site stands in the next finer level
};

// Each group hands its mass to the member nearest its centre.
Level thin(const Level& fine) {
  Level coarse;
  for (int begin = 0; begin < count(fine.sites); begin += group) {
    const int end = std::min(begin + group, count(fine.sites));
    const auto from_first = [&](int i) {
      return fine.sites[i].position - fine.sites[begin].position;
    };
    double mass = 0;
    Vec moment;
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

// A solution gives the weight w_k and its slope 2 (z_k − b_k) at each site. This interpolates
// both over a triangle, exactly for a quadratic. It has no length scale of its own, so it serves
// tight clusters and outliers alike.
Weight interpolate(const Diagram& coarse, const std::vector<Vec>& slopes, Vec point, int near_site,
                   bool timid) {
  const auto [edge, z] = coarse.locate(point, near_site);
  const int ids[] = {coarse.origin(edge), coarse.target(edge), coarse.origin(previous(edge))};
  const Site corners[] = {coarse.site(ids[0]), coarse.ahead(edge), coarse.apex(edge)};
  double shares[3], total = 0;
  for (int k = 0; k < 3; ++k)
    total += shares[k] = std::max(
        cross(corners[(k + 1) % 3].position - z, corners[(k + 2) % 3].position - z), 1e-300);
  const Weight base = corners[std::max_element(shares, shares + 3) - shares].weight;

  // Up to this weight the cell is empty.
  double lowest = 0;
  for (int k = 0; k < 3; ++k)
    lowest += shares[k] / total * ((corners[k].weight - base) - norm2(z - corners[k].position));
  if (timid) return base + lowest;

  // Beyond this one it takes the barycenter of another. Walk downhill to the first that it takes.
  double highest = infinity;
  int threatened = -1;
  Vec seen_from;
  const auto consider = [&](int k, Vec step) {
    if (coarse.is_ghost(k)) return;
    const double weight = (coarse.site(k).weight - base) + dot(slopes[k] + step, step);
    if (weight < highest) highest = weight, threatened = k, seen_from = step;
  };
  for (int k = 0; k < 3; ++k) consider(ids[k], z - corners[k].position);
  for (int from = -1; from != threatened;) {
    from = threatened;
    const Vec step = seen_from;
    coarse.for_spokes(from, [&](int spoke) {
      consider(coarse.target(spoke),
               step - (coarse.ahead(spoke).position - coarse.site(from).position));
    });
  }

  double smooth = 0;
  for (int k = 0; k < 3; ++k) {
    if (coarse.is_ghost(ids[k])) return base + std::max(lowest, highest);
    smooth += shares[k] / total *
              ((corners[k].weight - base) + dot(slopes[ids[k]], z - corners[k].position) / 2);
  }
  return base + (lowest + std::max(0.0, std::min(smooth - lowest, 0.9 * (highest - lowest))));
}

Diagram refine(const Tessellation& solved, const std::vector<int>& kept, std::vector<Site> sites,
               bool timid, Team& team) {
  const Diagram& coarse = solved.diagram;
  const std::vector<Moments>& cells = solved.integrals.cells;
  std::vector<Vec> slopes(cells.size());
  for (int k = 0; k < count(cells); ++k)
    if (cells[k].mass > 0)
      slopes[k] = 2 * (coarse.site(k).position - cells[k].first / cells[k].mass);
  team.for_each(
      count(sites),
      [&](int i) {
        const int k = i / group;
        sites[i].weight = kept[k] == i ? coarse.site(k).weight
                                       : interpolate(coarse, slopes, sites[i].position, k, timid);
      },
      512);
  return Diagram(coarse, std::move(sites), kept, group, team);
}

Values raised_to(double floor, Values masses) {
  for (double& mass : masses) mass = std::max(mass, floor);
  const auto total = static_cast<double>(std::accumulate(masses.begin(), masses.end(), 0.0L));
  for (double& mass : masses) mass /= total;
  return masses;
}

}  // namespace

Tessellation solve_coarse_to_fine(const Density& density, const Cloud& cloud, Tolerance tolerance,
                                  int max_iterations, Report& report, Team& team) {
  // Solves a problem on the way, roughly, or the real one. Should reviving a start prove too hard,
  // it is made again, more timidly, and its cells ask for less.
  const auto solve = [&](const Values& masses, bool last, auto make_start) {
    const int limit =
        last ? max_iterations : std::min(report.iterations + rough_iterations, max_iterations);
    for (int attempt = 0; attempt < 6; ++attempt) {
      const Effort effort{limit, attempt ? 100.0 : 5.0, std::pow(0.1, attempt)};
      auto solved = solve_weights(density, make_start(attempt > 0), masses,
                                  last ? tolerance : rough, effort, report, team);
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

  std::vector<Level> levels{{cloud.sites, staged_masses(), {}}};
  while (count(levels.back().sites) > group) levels.push_back(thin(levels.back()));
  const auto is_last = [&] { return count(levels) == 1 && floor <= lightest; };
  Tessellation solved = solve(levels.back().masses, is_last(), [&](bool) {
    return Diagram(density.box(), levels.back().sites, cloud.reach, true, team);
  });
  while (count(levels) > 1) {
    const std::vector<int> kept = std::move(levels.back().kept);
    levels.pop_back();
    solved = solve(levels.back().masses, is_last(), [&](bool timid) {
      return refine(solved, kept, levels.back().sites, timid, team);
    });
  }
  while (!is_last()) {
    // A stage that ran out of iterations goes on: from there, the next would be harder still.
    if (report.status != Status::iterations || report.iterations >= max_iterations) floor /= 10;
    solved = solve(staged_masses(), is_last(), [&](bool) { return solved.diagram; });
  }
  return solved;
}

}  // namespace sdot
