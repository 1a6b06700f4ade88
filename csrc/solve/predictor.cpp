// The warm start: weights for sites that have moved, predicted from the solution before.
#include "base/order.h"
#include "solve/problem.h"

namespace sdot {
namespace {

// Past any of these, a cold start is about as quick. The cells that are empty at once tell so
// before anything is spent on them.
constexpr Budget warm_budget{0.6, 0.18};
constexpr int max_warm_iterations = 25;
constexpr double most_strain =
    0.25;  // of the steps between neighbours, with a tolerance on the value

// With trimming, a cell may have no facet at all. These keep the graph connected, and are too weak
// to change the prediction for any other cell. Weaker ones would magnify the rounding in the
// masses.
constexpr double least_boundary = 1e-6, least_coupling = 1e-6;
constexpr double partial_accuracy = 0.002;  // relative; less would let the active set flicker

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

// Chooses the weights that keep each facet through its old centroid, by least squares. To first
// order that is the derivative of the optimal weights, and for a shift or a scaling it is exact.
template <int D>
std::vector<Site<D>> Problem<D>::predict(const Cloud<D>& earlier, const Integrals<D>& integrals,
                                         const std::vector<int>& now, bool is_long_move) const {
  const Box<D>& box = target.frame.box;
  const Trim trim = cloud.trim;
  if (now.empty() || !trim.points != !earlier.trim.points || !trim.target != !earlier.trim.target)
    return {};
  const Buffer<Facet<D>>& facets = integrals.facets;
  const int size = cloud.size();

  // The earlier sites in their new places, still in the earlier order and frames.
  std::vector<Site<D>> moved(size);
  Values change(size), masses(size), boundaries(trim.target ? size : 0);
  // A constant would grow from call to call.
  const double drift = trim.target ? 0 : earlier.sites[0].weight.high;
  for (int k = 0; k < size; ++k) {
    const Site<D>& old = earlier.sites[k];
    moved[k] = {box.copy_nearest(old.position, cloud.sites[now[k]].position), old.weight + -drift};
    masses[k] = trim.capacity() * cloud.masses[now[k]];
    change[k] = masses[k] - (trim.any() ? integrals.cells[k].mass : earlier.masses[k]);
  }

  std::vector<GraphEdge> edges;
  edges.reserve(facets.size());
  int inside = 0, reversed = 0;
  for (const Facet<D>& facet : facets) {
    const int i = facet.i, j = facet.j;
    if (facet.jacobian + facet.uniform_jacobian == 0) continue;  // it lies outside
    ++inside;
    if (j == size) {  // a boundary keeps its place if the power there stays zero
      const auto squared = [&](const Site<D>& site) {
        return norm2(facet.centroid - site.position);
      };
      change[i] += facet.jacobian * (squared(moved[i]) - squared(earlier.sites[i]));
      boundaries[i] += facet.jacobian;
      continue;
    }
    const Site<D> a = moved[i], b{moved[j].position + facet.offset, moved[j].weight};
    const Vec<D> step = b.position - a.position;
    const Vec<D> old_step = earlier.sites[j].position + facet.offset - earlier.sites[i].position;
    reversed += dot(step, old_step) <= 0;
    // Sites that have moved apart are coupled less tightly.
    const double loosening = std::sqrt(std::min(1.0, norm2(old_step) / norm2(step)));
    const double coupling = loosening * coupling_of(facet);
    const double misfit =
        target.cost ? gap_at(*target.cost, facet.centroid, earlier.sites[i].position, old_step) -
                          gap_at(*target.cost, facet.centroid, a.position, step)
                    : 2 * dot(facet.centroid - a.position, step) - lift(a, b);
    change[i] += coupling * misfit;
    change[j] -= coupling * misfit;
    edges.push_back({i, j, coupling});
  }
  if (!is_long_move && reversed > max_reversed_share * inside) return {};

  if (trim.any()) {
    // After a long move the bound says little. All cells then keep their masses.
    const Trim kept{is_long_move ? 0 : trim.points, trim.target};
    Values held(size), depths(size), wanted = masses;
    std::vector<Weight> weights = weights_of(moved.data(), size);
    const Weight bound = upper_bound_of(weights, kept);
    for (int k = 0; k < size; ++k) {
      held[k] = masses[k] - change[k], depths[k] = bound - weights[k];
      if (kept.points != trim.points) wanted[k] = integrals.cells[k].mass;
      if (trim.target)
        boundaries[k] += least_boundary * masses[k] / std::max(weights[k].high, square(epsilon));
      if (k == 0) continue;
      const double distance = norm(moved[k].position - moved[k - 1].position);
      edges.push_back({k - 1, k, least_coupling * masses[k] / (distance + epsilon)});
    }
    Laplacian matrix;
    matrix.assign(size, edges);
    ActiveSetStep step;
    step.solve(matrix, {wanted, held, depths, boundaries, masses, 1 - trim.target}, kept,
               coupling_of_pieces, partial_accuracy, pool);
    step.apply(std::vector(weights), bound, 1, weights);
    for (int k = 0; k < size; ++k) moved[k].weight = weights[k];
  } else {
    Multigrid multigrid;
    multigrid.matrix().assign(size, edges);
    multigrid.coarsen(pool);
    const double error =
        std::sqrt(pool.sum(size, [&](int k) { return square(change[k] / masses[k]); }) / size);
    Values rise;  // to a tenth of the error, since the prediction is only of first order
    multigrid.solve(change, masses, 0.1 * std::min(0.1, error), rise, pool);
    for (int k = 0; k < size; ++k) moved[k].weight += rise[k];
    for (int k = 0; k < count(earlier.step); ++k) moved[k].weight += earlier.step[k];
  }
  std::vector<Site<D>> sites = cloud.sites;
  for (int k = 0; k < size; ++k) sites[now[k]].weight = moved[k].weight;
  return sites;
}

template <int D>
bool Problem<D>::has_deformed(const Cloud<D>& earlier, const std::vector<int>& now) const {
  if (!excess || !target.starts_cheaply || cloud.trim.any() || count(now) < 2) return false;
  Values strains;
  for (int k = 1; k < count(now); ++k) {
    const Vec<D> before = earlier.sites[k].position - earlier.sites[k - 1].position,
                 after = cloud.sites[now[k]].position - cloud.sites[now[k - 1]].position;
    strains.push_back(norm2(after - before) / (norm2(before) + tiny));
  }
  return quantile(strains, 0.5) > square(most_strain);
}

template <int D>
std::optional<Solved<D>> Problem<D>::solve_warm(const Cloud<D>& earlier, const Solved<D>& before,
                                                CutShort cut_short) const {
  const std::vector<int> now = successors(earlier, cloud);
  if (has_deformed(earlier, now)) return {};
  if (cut_short.perturbation > 0 && !cloud.perturbations.empty())
    return resume_path(earlier, before.integrals, now, cut_short.perturbation);
  std::vector<Site<D>> sites = predict(earlier, before.integrals, now, false);
  if (sites.empty()) return {};
  return try_from(target.moved_cells(before.cells.get(), now, std::move(sites), cloud, pool),
                  std::max(max_warm_iterations, cut_short.steps),
                  cut_short.steps ? ample_budget : warm_budget);
}

template <int D>
std::optional<Solved<D>> Problem<D>::solve_from_zero() const {
  std::vector<Site<D>> sites = cloud.sites;
  for (Site<D>& site : sites)
    site.weight = {-cloud.unfitted_weight({site.position, {}}) / cloud.scale, 0};
  return try_from(target.cells(std::move(sites), cloud, pool), max_warm_iterations,
                  {warm_budget.in_all});
}

template struct Problem<2>;
template struct Problem<3>;

}  // namespace sdot
