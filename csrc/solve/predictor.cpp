// The warm start: weights for sites that have moved, predicted from the solution before.
#include "base/order.h"
#include "solve/problem.h"

namespace sdot {
namespace {

// Past any of these, a cold start is about as quick. The cells that are empty at once tell so
// before anything is spent on them.
constexpr Budget warm_budget{0.6, 0.18};
constexpr int max_warm_iterations = 25;
constexpr double least_kept = 0.8;  // of the sites, when points gain or lose all their mass
constexpr double most_strain =
    0.25;  // of the steps between neighbours, with a tolerance on the value

// For each earlier site, the site that stands for the same point now, or −1 if that has lost its
// mass. Empty if so many have come or gone that the earlier solution is of no use.
template <int D>
std::vector<int> successors(const Cloud<D>& earlier, const Cloud<D>& cloud) {
  std::vector<int> site_of(1 + *std::max_element(cloud.sources.begin(), cloud.sources.end()), -1);
  for (int i = 0; i < cloud.size(); ++i) site_of[cloud.sources[i]] = i;
  std::vector<int> sites;
  for (const int source : earlier.sources)
    sites.push_back(source < count(site_of) ? site_of[source] : -1);
  const int kept = count(sites) - int(std::count(sites.begin(), sites.end(), -1));
  if (kept < least_kept * std::max(earlier.size(), cloud.size())) return {};
  return sites;
}

bool keeps_all(const std::vector<int>& now, int size) {
  return count(now) == size && std::find(now.begin(), now.end(), -1) == now.end();
}

// Adds the constant to the weights at which the balls cover the mass that they should.
template <int D>
void fit_balls(const Problem<D>& problem, LaguerreCells<D>& cells) {
  const auto& [target, cloud, options, report, pool, _] = problem;
  const std::vector<Weight> given = weights_of(cells.sites(), cloud.size());
  const auto lighter = [](Weight a, Weight b) { return a - b < 0; };
  const auto [lightest, heaviest] = std::minmax_element(given.begin(), given.end(), lighter);
  const double sent = 1 - cloud.constraint->trim.target;
  const double usual =
      cloud.cost
          ->at(target.second_moment * std::pow(sent / cloud.size(), 2.0 / target.support_dimension))
          .value;
  const double covering = cloud.cost->at(4 * square(1 + cloud.reach)).value;
  const auto map = cells.mass_map(pool);
  const auto surplus = [&, &diagrams = report.diagrams](double constant) {
    std::vector<Weight> weights = given;
    for (Weight& weight : weights) weight += constant;
    map->set_weights(weights), ++diagrams;
    if (!map->rebuild().empty()) throw NoDiagram();
    map->measure();
    return Vec2{std::accumulate(map->masses.begin(), map->masses.end(), -sent),
                std::accumulate(map->boundaries.begin(), map->boundaries.end(), tiny)};
  };
  find_root(-heaviest->high, covering - lightest->high,
            lightest->high > 0 ? 0 : usual - lightest->high, 1e-6 * usual, surplus);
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
  const int size = earlier.size();

  // The earlier sites in their new places, still in the earlier order and frames.
  std::vector<Vec<D>> moved(size);
  std::vector<Weight> weights(size);
  Linearisation at{{}, Values(size), Values(size), Values(size)};
  Move move{Values(size), earlier.masses, earlier.step, Values(size), is_long_move};
  // If sites have come or gone, only the move is predicted, and Newton's method shares out the
  // mass.
  const bool is_same = keeps_all(now, cloud.size());
  const double drift = constraint.free_part(earlier.sites[0].weight).high;  // it would grow
  pool.for_each(size, [&](int k) {
    const Vec<D> place =
        now[k] < 0 ? cloud.fitted(earlier.points[k]) : cloud.sites[now[k]].position;
    moved[k] = box.copy_nearest(earlier.sites[k].position, place);
    weights[k] = earlier.sites[k].weight + -drift;
    at.held[k] = integrals.cells[k].mass;
    at.due[k] = is_same ? cloud.due(now[k]) : earlier.due(k);
  });
  pool.for_each(size - 1, [&](int k) { move.spacings[k + 1] = norm(moved[k + 1] - moved[k]); });

  const Buffer<Facet<D>>& facets = integrals.facets;
  at.facets.reserve(facets.size() + size), at.facets.resize(facets.size());
  Buffer<double> flows(facets.size());
  const auto [inside, reversed] = pool.sum(count(facets), [&](int f) -> Vec2 {
    const Facet<D>& facet = facets[f];
    const int i = facet.i, j = facet.j;
    at.facets[f] = {}, flows[f] = 0;
    if (facet.jacobian + facet.uniform_jacobian == 0) return {};  // it lies outside
    const Vec<D> x = facet.centroid, old_place = earlier.sites[i].position;
    if (j == size) {  // a boundary keeps its place if the power there stays zero
      flows[f] = facet.jacobian * (old_cost.at(norm2(x - old_place) + least_square).value -
                                   cost.at(norm2(x - moved[i]) + least_square).value);
      return {1, 0};
    }
    const Vec<D> step = moved[j] + facet.offset - moved[i],
                 old_step = earlier.sites[j].position + facet.offset - old_place;
    // Sites that have moved apart are coupled less tightly.
    const double coupling =
        std::sqrt(std::min(1.0, norm2(old_step) / norm2(step))) * coupling_of(facet);
    flows[f] =
        coupling * (gap_at(cost, x, moved[i], step) - gap_at(old_cost, x, old_place, old_step));
    at.facets[f] = {i, j, coupling};
    return {1, double(dot(step, old_step) <= 0)};
  });
  if (!is_long_move && reversed > max_reversed_share * inside) return {};

  by_rows<int>(count(facets), size, pool, [&](int f, auto&& emit) {
    if (emit(facets[f].i, f); facets[f].j < size) emit(facets[f].j, ~f);
  })([&](int i, int f) {
    move.gains[i] += f < 0 ? -flows[~f] : flows[f];
    if (f >= 0 && facets[f].j == size) at.boundaries[i] += facets[f].jacobian;
  });
  constraint.predict(std::move(at), move, weights, pool);
  std::vector<Site<D>> sites = cloud.sites;
  std::vector<char> is_known(sites.size());
  pool.for_each(size, [&](int k) {
    if (now[k] >= 0) sites[now[k]].weight = weights[k], is_known[now[k]] = true;
  });
  if (is_same) return sites;
  // A new site starts without a cell, and is revived.
  for (int i = 0, known = *std::max_element(now.begin(), now.end()); i < count(sites); ++i) {
    if (is_known[i])
      known = i;
    else
      sites[i].weight = weight_without_cell(sites[i].position, sites[known]);
  }
  return sites;
}

template <int D>
bool Problem<D>::has_deformed(const Cloud<D>& earlier, const std::vector<int>& now) const {
  if (!excess || !target.starts_cheaply || !cloud.constraint->is_full() || count(now) < 2)
    return false;
  Values strains;
  for (int k = 1; k < count(now); ++k) {
    if (now[k] < 0 || now[k - 1] < 0) continue;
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
  const LaguerreCells<D>* const cells = keeps_all(now, cloud.size()) ? before.cells.get() : nullptr;
  return try_from(target.moved_cells(cells, now, std::move(sites), cloud, pool),
                  std::max(max_warm_iterations, cut_short.steps),
                  cut_short.steps ? ample_budget : warm_budget);
}

template <int D>
std::optional<Solved<D>> Problem<D>::solve_from(const Values& potentials, bool wary) const {
  std::vector<Site<D>> sites = cloud.sites;
  const Weight ground = cloud.constraint->free_part({potentials[0], 0});
  for (int k = 0; k < cloud.size(); ++k)
    sites[k].weight = {
        (potentials[k] - ground.high - cloud.potential_of({sites[k].position, {}})) / cloud.scale,
        0};
  Cells<D> cells = target.cells(std::move(sites), cloud, pool);
  if (cloud.constraint->has_balls()) fit_balls(*this, *cells);
  return try_from(std::move(cells), max_warm_iterations,
                  wary ? warm_budget : Budget{warm_budget.in_all});
}

template struct Problem<2>;
template struct Problem<3>;

}  // namespace sdot
