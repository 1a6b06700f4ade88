// Points on or near a line cut any target into slabs, whose facets lie at quantiles. Newton's
// method is slow to find those where the mass comes in lumps, but bracketing is not. The same
// holds for the distance, whose facets all tie, if the target lies along that line too.
#include "solve/problem.h"

namespace sdot {
namespace {

// Of a cell's mass. With less accuracy, Newton's method would stumble at the edge of a lump.
constexpr double usual_accuracy = 1e-5;
// Past either of these, the sites were not on a line after all.
constexpr Budget line_budget{1};
constexpr int max_line_iterations = 100;

// Sets weights so that the facet between the k-th site in order and the next passes `place(k)`.
template <int D, class Place>
void set_facets(const Cost& cost, std::vector<Site<D>>& sites, const std::vector<int>& order,
                Place place) {
  for (int k = 0; k + 1 < count(order); ++k) {
    const Site<D>& last = sites[order[k]];
    Site<D>& next = sites[order[k + 1]];
    next.weight =
        last.weight + gap_at(cost, place(k), last.position, next.position - last.position);
  }
}

// The mass before each of some sorted levels along a direction.
template <int D>
Values mass_before(const Target<D>& target, const Terms& terms, Vec<D> way, const Values& levels,
                   ThreadPool& pool) {
  Cloud<D> probes(terms);
  probes.cell_cost = terms.cost->with_ties_broken(1);  // which is the square
  probes.sources = up_to(count(levels) + 1);
  probes.reach = 1;
  for (const int k : probes.sources)
    probes.sites.push_back({(1.0 * k / count(levels) - 0.5) * way, {}});
  set_facets(*probes.cell_cost, probes.sites, probes.sources,
             [&](int k) { return levels[k] * way; });
  const auto cells = target.fixed_cells(probes, pool)->integrate(pool).cells;
  Values masses(levels.size());
  Sum total;
  for (int k = 0; k < count(levels); ++k) masses[k] = total += cells[k].mass;
  return masses;
}

}  // namespace

template <int D>
std::optional<Solved<D>> Problem<D>::solve_on_line() const {
  const std::vector<int>& order = cloud.line;
  Vec<D> way = cloud.sites[order.back()].position - cloud.sites[order[0]].position;
  way = way / norm(way);
  Vec2 ends;
  for (int k = 0; k < D; ++k) {
    const auto [low, high] =
        std::minmax({way[k] * target.frame.box.low[k], way[k] * target.frame.box.high()[k]});
    ends += {low, high};
  }
  // Each a level, and the mass before it. What is found for one facet serves all.
  std::vector<Vec2> known{{ends.x, 0}, {ends.y, 1}};
  const auto lower = [](Vec2 a, Vec2 b) { return a.x < b.x; };
  Values levels(order.size() - 1);
  const double accuracy = excess ? std::max(usual_accuracy, options.loosest()) : usual_accuracy;
  for (int round = 0; round < RootFinder::max_trials; ++round, ++report.diagrams) {
    Values open;
    Sum wanted;
    for (int k = 0, above = 1; k < count(levels); ++k) {
      wanted += cloud.masses[order[k]];
      while (above + 1 < count(known) && known[above].y < wanted) ++above;
      const Vec2 a = known[above - 1], b = known[above];
      const Bracket bracket{a, b};
      const double allowed =
          accuracy * std::min(cloud.masses[order[k]], cloud.masses[order[k + 1]]);
      const bool found =
          std::min(wanted - a.y, b.y - wanted) <= allowed + 16 * epsilon || b.x - a.x < 4 * epsilon;
      if (!found)
        open.push_back(levels[k] = bracket.next_trial(wanted, round));
      else if (b.y - a.y < allowed)
        levels[k] = bracket.interpolate(wanted);
      else
        levels[k] = wanted - a.y < b.y - wanted ? a.x : b.x;
    }
    if (open.empty()) break;
    std::sort(open.begin(), open.end());
    const Values masses = mass_before(target, cloud, way, open, pool);
    for (int k = 0; k < count(open); ++k) known.push_back({open[k], masses[k]});
    std::inplace_merge(known.begin(), known.end() - count(open), known.end(), lower);
    known.erase(std::unique(known.begin(), known.end(), [](Vec2 a, Vec2 b) { return a.x == b.x; }),
                known.end());
  }
  std::sort(levels.begin(), levels.end());
  std::vector<Site<D>> sites = cloud.sites;
  set_facets(*cloud.cell_cost, sites, order, [&](int k) { return levels[k] * way; });
  return try_from(target.cells(std::move(sites), cloud, pool), max_line_iterations, line_budget);
}

template std::optional<Solved<2>> Problem<2>::solve_on_line() const;
template std::optional<Solved<3>> Problem<3>::solve_on_line() const;

}  // namespace sdot
