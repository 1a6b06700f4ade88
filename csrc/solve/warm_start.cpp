#include "solve/start.h"
#include "solve/trimming.h"

namespace sdot {
namespace {

// Past any of these, a cold start is about as quick.
constexpr double max_reversed_share = 0.06;
constexpr double max_revival = 0.3;
constexpr int max_warm_iterations = 25;

// For each earlier site, the site that stands for the same point now. Empty if one has none.
template <int D>
std::vector<int> successors(const Cloud<D>& earlier, const Cloud<D>& cloud) {
  if (earlier.size() != cloud.size()) return {};
  std::vector<int> site_of(1 + *std::max_element(cloud.sources.begin(), cloud.sources.end()), -1);
  for (int i = 0; i < cloud.size(); ++i) site_of[cloud.sources[i]] = i;
  std::vector<int> sites;
  for (const int source : earlier.sources) {
    if (source >= count(site_of) || site_of[source] < 0) return {};
    sites.push_back(site_of[source]);
  }
  return sites;
}

}  // namespace

// Chooses the weights that keep each border through its old centroid, by least squares. To first
// order that is the derivative of the optimal weights, and for a shift or a scaling it is exact.
template <int D>
std::vector<Site<D>> Problem<D>::predict(const Cloud<D>& earlier, const Integrals<D>& integrals,
                                         const std::vector<int>& now, Move move) const {
  const Box<D>& box = target.frame.box;
  const Trim trim = cloud.trim;
  if (now.empty() || !trim.points != !earlier.trim.points || !trim.target != !earlier.trim.target)
    return {};
  const Buffer<Border<D>>& borders = integrals.borders;
  const int size = cloud.size();

  // The earlier sites in their new places, still in the earlier order and frames.
  std::vector<Site<D>> moved(size);
  Values change(size), masses(size), rims(trim.target ? size : 0);
  // A constant would grow from call to call.
  const double drift = trim.target ? 0 : earlier.sites[0].weight.high;
  for (int k = 0; k < size; ++k) {
    const Site<D>& old = earlier.sites[k];
    moved[k] = {box.copy_nearest(old.position, cloud.sites[now[k]].position), old.weight + -drift};
    masses[k] = trim.capacity() * cloud.masses[now[k]];
    change[k] = masses[k] - (trim.any() ? integrals.cells[k].mass : earlier.masses[k]);
  }

  std::vector<GraphEdge> edges;
  edges.reserve(borders.size());
  int inside = 0, reversed = 0;
  for (const Border<D>& border : borders) {
    const int i = border.i, j = border.j;
    if (border.conductance + border.uniform_conductance == 0) continue;  // it lies outside
    ++inside;
    if (j == size) {  // a rim keeps its place if the power there stays zero
      const auto squared = [&](const Site<D>& site) {
        return norm2(border.centroid - site.position);
      };
      change[i] += border.conductance * (squared(moved[i]) - squared(earlier.sites[i]));
      rims[i] += border.conductance;
      continue;
    }
    const Site<D> a = moved[i], b{moved[j].position + border.offset, moved[j].weight};
    const Vec<D> link = b.position - a.position;
    const Vec<D> old_link = earlier.sites[j].position + border.offset - earlier.sites[i].position;
    reversed += dot(link, old_link) <= 0;
    // Sites that have parted are no longer tied as tightly. Pieces of the support are tied loosely.
    const double slack = std::sqrt(std::min(1.0, norm2(old_link) / norm2(link)));
    const double tie = slack * (border.conductance + 1e-3 * border.uniform_conductance);
    const double misfit = 2 * dot(border.centroid - a.position, link) - lift(a, b);
    change[i] += tie * misfit;
    change[j] -= tie * misfit;
    edges.push_back({i, j, tie});
  }
  if (move == Move::unknown && reversed > max_reversed_share * inside) return {};

  if (trim.any()) {
    // After a long move the ceiling says little. All cells then keep their masses, and sites that
    // had none start low, to be fed.
    const Trim kept{move == Move::unknown ? trim.points : 0, trim.target};
    Values held(size), depths(size), wanted = masses;
    std::vector<Weight> weights(size);
    const Weight ceiling = ceiling_of(moved.data(), size, kept);
    for (int k = 0; k < size; ++k) {
      held[k] = masses[k] - change[k], depths[k] = ceiling - (weights[k] = moved[k].weight);
      if (kept.points != trim.points) wanted[k] = integrals.cells[k].mass;
      if (trim.target) rims[k] += 1e-6 * masses[k] / std::max(weights[k].high, 1e-30);
      if (k > 0) edges.push_back({k - 1, k, 1e-9 * masses[k]});  // for cells off the target
    }
    TrimmedStep step;
    step.solve(laplacian_of(size, edges), {wanted, held, depths, rims, masses, 1 - trim.target},
               kept, 1e-3, 0.002, team);
    step.apply(weights, ceiling, 1, moved.data());
    double lowest = infinity;
    for (const Site<D>& site : moved) lowest = std::min(lowest, site.weight.high);
    for (int k = 0; k < size; ++k)
      if (wanted[k] <= idle_share * masses[k]) moved[k].weight = {lowest - 1, 0};
  } else {
    Multigrid multigrid;
    multigrid.matrix() = laplacian_of(size, edges);
    multigrid.coarsen(team);
    const double error =
        std::sqrt(team.sum(size, [&](int k) { return square(change[k] / masses[k]); }) / size);
    Values rise;
    multigrid.solve(change, masses, std::min(0.01, 0.1 * error), rise, team);
    for (int k = 0; k < size; ++k) moved[k].weight += rise[k];
  }
  std::vector<Site<D>> sites = cloud.sites;
  for (int k = 0; k < size; ++k) sites[now[k]].weight = moved[k].weight;
  return sites;
}

template <int D>
std::optional<Solved<D>> Problem<D>::solve_warm(const Cloud<D>& earlier,
                                                const Solved<D>& before) const {
  const std::vector<int> now = successors(earlier, cloud);
  std::vector<Site<D>> sites = predict(earlier, before.integrals, now, Move::unknown);
  if (sites.empty()) return {};
  const Effort effort{std::min(max_warm_iterations, options.max_iterations), max_revival, 1};
  auto start = target.cells_after(*before.cells, now, std::move(sites), cloud, team);
  auto solved = solve_weights(std::move(start), cloud.masses, cloud.trim, options.tolerance, effort,
                              report, team);
  report.warm = solved && report.status == Status::converged;
  if (!report.warm) return {};
  return solved;
}

template std::vector<Site<2>> Problem<2>::predict(const Cloud<2>&, const Integrals<2>&,
                                                  const std::vector<int>&, Move) const;
template std::optional<Solved<2>> Problem<2>::solve_warm(const Cloud<2>&, const Solved<2>&) const;
template std::vector<Site<3>> Problem<3>::predict(const Cloud<3>&, const Integrals<3>&,
                                                  const std::vector<int>&, Move) const;
template std::optional<Solved<3>> Problem<3>::solve_warm(const Cloud<3>&, const Solved<3>&) const;

}  // namespace sdot
