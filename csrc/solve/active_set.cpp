#include "solve/active_set.h"

namespace sdot {
namespace {

constexpr int max_rounds = 6;          // the next Newton step goes on correcting the active set
constexpr double idle_coupling = 0.1;  // of the damping, so that it never outweighs real facets
// A site took its mass while its weight rose by its depth, plus what moves its facets this far.
constexpr double cell_widths = 4;

}  // namespace

Weight upper_bound_of(const std::vector<Weight>& weights, Trim trim) {
  if (!trim.points) return {infinity, 0};
  return *std::max_element(weights.begin(), weights.end(),
                           [](Weight a, Weight b) { return a - b < 0; });
}

Weight ActiveSetStep::apply(const std::vector<Weight>& from, Weight bound, double length,
                            std::vector<Weight>& weights) const {
  const Weight moved = bound.high < infinity ? bound + length * rise : bound;
  for (int i = 0; i < count(from); ++i) {
    const bool stays = active[i] && (length == 1 || from[i] == bound);
    weights[i] = stays ? moved : at_most(from[i] + length * rises[i], moved);
  }
  return moved;
}

Contraction::Contraction(const std::vector<char>& active, bool has_slack)
    : nodes(active.size() + 1, -1) {
  for (int i = 0; i < count(active); ++i)
    if (!active[i]) nodes[i] = size++;
  if (size < count(active)) bound = size++;
  for (int i = 0; i < count(active); ++i)
    if (active[i]) nodes[i] = bound;
  if (has_slack) nodes.back() = size++;
}

// Guesses the active set, and corrects that a few times from the step that it gives.
void ActiveSetStep::solve(const Laplacian& jacobian, Sites sites, Trim trim, double damping,
                          double accuracy, ThreadPool& pool) {
  const int size = jacobian.size();
  active.resize(size);
  rises.assign(size, 0);
  for (int i = 0; i < size; ++i)
    active[i] = sites.depths[i] == 0 && sites.held[i] <= sites.capacities[i];
  Multigrid multigrid;
  for (int round = 1;; ++round) {
    if (trim.points && plain && std::count(active.begin(), active.end(), 1) == 0)
      active[std::min_element(sites.depths.begin(), sites.depths.end()) - sites.depths.begin()] = 1;
    if (trim.points && !plain) activate_surplus(sites, trim, pool);
    solve_with_set(jacobian, sites, trim, damping, accuracy, multigrid, pool);
    if (!trim.points || plain || round == max_rounds) return;
    std::atomic<bool> changed = false;
    pool.for_each(size, [&](int i) {
      if (!active[i]) {
        if (rises[i] > sites.depths[i] + rise) active[i] = 1, changed = true;
        return;
      }
      const double held = sites.held[i] + jacobian.row_times(i, rises) +
                          (trim.target ? sites.boundaries[i] * rises[i] : 0);
      if (held > sites.capacities[i] + accuracy * sites.units[i]) active[i] = 0, changed = true;
    });
    if (!changed) return;
  }
}

// The free sites cannot take all the mass. Where outliers make up the trimmed share exactly, one
// more site holds the bound in place.
void ActiveSetStep::activate_surplus(Sites sites, Trim trim, ThreadPool& pool) {
  const auto free = pool.select(count(active), [&](int i) { return !active[i]; });
  const auto depth = [&](int i) {
    return std::pair{sites.depths[i] - rises[i], sites.held[i] / sites.capacities[i]};
  };
  const auto is_higher = [&](int i, int j) { return depth(i) < depth(j); };
  for (const int i : surplus_sites(free, sites.capacities, trim, is_higher)) active[i] = 1;
}

void ActiveSetStep::solve_with_set(const Laplacian& jacobian, Sites sites, Trim trim,
                                   double damping, double accuracy, Multigrid& multigrid,
                                   ThreadPool& pool) {
  const int size = jacobian.size();
  const Contraction graph(active, trim.target);
  const int slack = graph.nodes.back();
  for (int i = 0; i < size; ++i) rises[i] = active[i] ? sites.depths[i] : 0;

  const Values degrees = degrees_of(jacobian);
  std::vector<GraphEdge> edges;
  edges.reserve(jacobian.weights.size() / 2 + size);
  Values wanted(graph.size), units(graph.size), found;
  Sum unsent{sites.total};
  for (int i = 0; i < size; ++i) {
    const int node = graph.nodes[i];
    const double due = active[i] ? 0 : sites.capacities[i];
    const double boundary = trim.target ? sites.boundaries[i] : 0;
    wanted[node] += due - sites.held[i] - jacobian.row_times(i, rises) - boundary * rises[i];
    units[node] += sites.units[i];
    unsent += -due;
    // Active sites without mass have no facets, but will take mass as the bound rises. They are
    // taken to do so at a share of the rate at which this site did.
    if (!active[i] && graph.bound >= 0) {
      const double reach = std::min(cell_widths * sites.capacities[i] / (degrees[i] + tiny), 1.0);
      edges.push_back({node, graph.bound,
                       idle_coupling * damping * sites.capacities[i] / (sites.depths[i] + reach)});
    }
    if (trim.target) edges.push_back({node, slack, boundary});
    for (int k = jacobian.starts[i]; k < jacobian.starts[i + 1]; ++k)
      if (const int other = graph.nodes[jacobian.neighbours[k]]; node < other)
        edges.push_back({node, other, jacobian.weights[k]});
  }
  if (graph.bound >= 0) wanted[graph.bound] += unsent;
  // The last node makes up the sum, and stays where it is.
  wanted.back() = -std::accumulate(wanted.begin(), wanted.end() - 1, 0.0);
  units.back() = 1;
  multigrid.matrix().assign(graph.size, edges, pool);
  multigrid.coarsen(pool);
  multigrid.solve(wanted, units, accuracy, found, pool);
  for (int i = 0; i < size; ++i) rises[i] += found[graph.nodes[i]] - found.back();
  rise = graph.bound >= 0 ? found[graph.bound] - found.back() : 0;
}

}  // namespace sdot
