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
  const Constraint& constraint = *cloud.constraint;
  if (now.empty() || constraint.kind() != earlier.constraint->kind()) return {};
  const Cost &cost = *cloud.cell_cost, &old_cost = *earlier.cell_cost;
  const int size = cloud.size();

  // The earlier sites in their new places, still in the earlier order and frames.
  std::vector<Vec<D>> moved(size);
  std::vector<Weight> weights(size);
  Linearisation at{{}, Values(size), Values(size), Values(size)};
  Move move{Values(size), earlier.masses, earlier.step, Values(size), is_long_move};
  const double drift = constraint.free_part(earlier.sites[0].weight).high;  // it would grow
  for (int k = 0; k < size; ++k) {
    moved[k] = box.copy_nearest(earlier.sites[k].position, cloud.sites[now[k]].position);
    weights[k] = earlier.sites[k].weight + -drift;
    at.due[k] = cloud.due(now[k]), at.held[k] = integrals.cells[k].mass;
    if (k) move.spacings[k] = norm(moved[k] - moved[k - 1]);
  }

  at.facets.reserve(integrals.facets.size() + size);
  int inside = 0, reversed = 0;
  for (const auto& facet : integrals.facets) {
    const int i = facet.i, j = facet.j;
    if (facet.jacobian + facet.uniform_jacobian == 0) continue;  // it lies outside
    ++inside;
    const Vec<D> x = facet.centroid, old_place = earlier.sites[i].position;
    if (j == size) {  // a boundary keeps its place if the power there stays zero
      move.gains[i] += facet.jacobian * (old_cost.at(norm2(x - old_place) + least_square).value -
                                         cost.at(norm2(x - moved[i]) + least_square).value);
      at.boundaries[i] += facet.jacobian;
      continue;
    }
    const Vec<D> step = moved[j] + facet.offset - moved[i],
                 old_step = earlier.sites[j].position + facet.offset - old_place;
    reversed += dot(step, old_step) <= 0;
    // Sites that have moved apart are coupled less tightly.
    const double coupling =
        std::sqrt(std::min(1.0, norm2(old_step) / norm2(step))) * coupling_of(facet);
    const double flow =
        coupling * (gap_at(cost, x, moved[i], step) - gap_at(old_cost, x, old_place, old_step));
    move.gains[i] += flow, move.gains[j] -= flow;
    at.facets.push_back({i, j, coupling});
  }
  if (!is_long_move && reversed > max_reversed_share * inside) return {};

  constraint.predict(std::move(at), move, weights, pool);
  std::vector<Site<D>> sites = cloud.sites;
  for (int k = 0; k < size; ++k) sites[now[k]].weight = weights[k];
  return sites;
}

template <int D>
bool Problem<D>::has_deformed(const Cloud<D>& earlier, const std::vector<int>& now) const {
  if (!excess || !target.starts_cheaply || !cloud.constraint->is_full() || count(now) < 2)
    return false;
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
    site.weight = {-cloud.potential_of({site.position, {}}) / cloud.scale, 0};
  return try_from(target.cells(std::move(sites), cloud, pool), max_warm_iterations,
                  {warm_budget.in_all});
}

template struct Problem<2>;
template struct Problem<3>;

}  // namespace sdot
