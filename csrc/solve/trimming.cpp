#include "solve/trimming.h"

namespace sdot {
namespace {

constexpr int max_rounds = 6;

}  // namespace

Contraction::Contraction(const std::vector<char>& capped, bool has_void)
    : nodes(capped.size() + 1, -1) {
  for (int i = 0; i < count(capped); ++i)
    if (!capped[i]) nodes[i] = size++;
  if (size < count(capped)) ceiling = size++;
  for (int i = 0; i < count(capped); ++i)
    if (capped[i]) nodes[i] = ceiling;
  if (has_void) nodes.back() = size++;
}

// Guesses which sites have the ceiling, and corrects that a few times from the step that it gives.
void TrimmedStep::solve(const Laplacian& links, Sites sites, Trim trim, double damping,
                        double accuracy, Team& team) {
  const int size = links.size();
  capped.resize(size);
  emptied_.assign(size, 0);
  rises.assign(size, 0);
  guides_.assign(size, {-1, -1});
  if (trim.points) measure_leeways(links, sites);
  if (trim.points && !plain) choose_guides(sites);
  for (int i = 0; i < size; ++i)
    capped[i] = sites.depths[i] == 0 && sites.held[i] <= sites.capacities[i];
  Multigrid multigrid;
  for (int round = 1;; ++round) {
    if (trim.points && plain && std::count(capped.begin(), capped.end(), 1) == 0)
      capped[std::min_element(sites.depths.begin(), sites.depths.end()) - sites.depths.begin()] = 1;
    if (trim.points && !plain) cap_enough(sites, trim);
    solve_as_capped(links, sites, trim, damping, accuracy, multigrid, team);
    if (!trim.points || plain || round == max_rounds) return;
    std::atomic<bool> changed = false;
    team.for_each(size, [&](int i) {
      if (!capped[i]) {
        if ((rises[i] > sites.depths[i] + rise) != emptied_[i])
          capped[i] = 1, emptied_[i] = 0, changed = true;
        return;
      }
      const double held =
          sites.held[i] + links.row_times(i, rises) + (trim.target ? sites.rims[i] * rises[i] : 0);
      const double doubt = accuracy * sites.units[i];
      emptied_[i] = held < -doubt && sites.held[i] > 0;
      if (emptied_[i] || held > sites.capacities[i] + doubt) capped[i] = 0, changed = true;
    });
    if (!changed) return;
  }
}

void TrimmedStep::choose_guides(Sites sites) {
  const int size = count(guides_);
  for (int side : {0, 1}) {
    for (int k = 0, guide = -1; k < size; ++k) {
      const int i = side ? size - 1 - k : k;
      if (sites.held[i] > idle_share * sites.capacities[i])
        guide = i;
      else
        guides_[i][side] = guide;
    }
  }
}

void TrimmedStep::measure_leeways(const Laplacian& links, Sites sites) {
  leeways_ = degrees_of(links);
  for (int i = 0; i < links.size(); ++i)
    leeways_[i] = 4 * sites.capacities[i] / (leeways_[i] + 1e-100);
}

// The free sites cannot take all the mass. Where outliers make up the trimmed share exactly, one
// more site holds the ceiling in place.
void TrimmedStep::cap_enough(Sites sites, Trim trim) {
  Sum excess{trim.target - 1};
  for (int i = 0; i < count(capped); ++i)
    if (!capped[i] && !emptied_[i]) excess += sites.capacities[i];
  if (std::count(capped.begin(), capped.end(), 1) == 0) capped.swap(emptied_);
  if (excess < -4 * epsilon) return;
  std::vector<int> order = up_to(count(capped));
  const auto depth = [&](int i) {
    return std::pair{sites.depths[i] - rises[i], sites.held[i] / sites.capacities[i]};
  };
  std::sort(order.begin(), order.end(), [&](int i, int j) { return depth(i) < depth(j); });
  for (const int i : order)
    if (!capped[i] && !emptied_[i] && excess >= -4 * epsilon)
      capped[i] = 1, excess += -sites.capacities[i];
}

void TrimmedStep::solve_as_capped(const Laplacian& links, Sites sites, Trim trim, double damping,
                                  double accuracy, Multigrid& multigrid, Team& team) {
  const int size = links.size();
  const Contraction graph(capped, trim.target);
  const int outside = graph.nodes.back();
  for (int i = 0; i < size; ++i) rises[i] = capped[i] ? sites.depths[i] : 0;

  std::vector<GraphEdge> edges;
  edges.reserve(links.weights.size() / 2 + size);
  Values wanted(graph.size), units(graph.size), found;
  Sum unsent{sites.total};
  for (int i = 0; i < size; ++i) {
    const int node = graph.nodes[i];
    const double due = capped[i] || emptied_[i] ? 0 : sites.capacities[i];
    const double rim = trim.target ? sites.rims[i] : 0;
    wanted[node] += due - sites.held[i] - links.row_times(i, rises) - rim * rises[i];
    units[node] += sites.units[i];
    unsent += -due;
    // Sites without mass have no links, but come in at about the rate at which the last ones did.
    if (!capped[i] && graph.ceiling >= 0)
      edges.push_back(
          {node, graph.ceiling,
           0.1 * damping * sites.capacities[i] / (sites.depths[i] + std::min(leeways_[i], 1.0))});
    if (trim.target) edges.push_back({node, outside, rim});
    for (int k = links.starts[i]; k < links.starts[i + 1]; ++k)
      if (const int other = graph.nodes[links.neighbours[k]]; node < other)
        edges.push_back({node, other, links.weights[k]});
  }
  if (graph.ceiling >= 0) wanted[graph.ceiling] += unsent;
  // The last node makes up the sum, and stays where it is.
  wanted.back() = -std::accumulate(wanted.begin(), wanted.end() - 1, 0.0);
  units.back() = 1;
  multigrid.matrix() = laplacian_of(graph.size, edges);
  multigrid.coarsen(team);
  multigrid.solve(wanted, units, accuracy, found, team);
  for (int i = 0; i < size; ++i) rises[i] += found[graph.nodes[i]] - found.back();
  rise = graph.ceiling >= 0 ? found[graph.ceiling] - found.back() : 0;
}

}  // namespace sdot
