// Hessian-vector products, by de Gournay, Kahn and Lebrat (2019). Let a and H be the gradient and
// the Hessian of the cost in the site. Moving (z, m, w) along (v, s, u), with δp_i = a_i·v_i − u_i,
//
//     δ²g = Σ_cells ∫ v_iᵀ H_i v_i dν − Σ_facets ∫ (δp_i − δp_j)² dμ + 2 Σ u_i s_i.
//
// The Hessian of the optimal cost is the maximum of this over u: one solve with the Laplacian of
// the facets. The constraint says which weights are free for that.
#include "base/kd_tree.h"
#include "solve/transport.h"

namespace sdot {
namespace {

// A facet over next to no density would tie two components together by less than rounding can tell.
template <int D>
bool is_resolved(const Facet<D>& facet) {
  constexpr double least_density = 1e-12;
  return facet.jacobian > least_density * facet.uniform_jacobian;
}

// Takes from each component of the graph its mean under `masses`, or (the transpose) spreads what
// it sums to over them. Mass cannot pass between components at a finite second-order cost.
void centre_on_components(const std::vector<int>& components, const Values& masses, Values& values,
                          bool transpose) {
  std::vector<Vec2> totals(values.size());
  for (int k = 0; k < count(values); ++k)
    totals[components[k]] += {values[k] * (transpose ? 1 : masses[k]), masses[k]};
  for (int k = 0; k < count(values); ++k)
    values[k] -= totals[components[k]].x / totals[components[k]].y * (transpose ? masses[k] : 1);
}

}  // namespace

template <int D>
auto Transport<D>::prepare_hessian(ThreadPool& pool) const -> Hessian {
  Hessian made{
      solved_.cells->curvature(solved_.integrals, permuted(centres_, cloud_.sources), pool)};
  if (!optimal_) return made;
  std::vector<char> active(cloud_.size());
  for (int k = 0; k < cloud_.size(); ++k) active[k] = is_active(k);
  const std::vector<int>& nodes =
      made.graph.emplace(constraint().graph(active, cloud_.masses)).nodes;
  std::vector<GraphEdge> edges;
  for (const Facet<D>& facet : made.curvature->facets)
    if (is_resolved(facet))
      edges.push_back({nodes[facet.i], nodes[facet.j], facet.jacobian / cloud_.scale});
  Laplacian matrix;
  matrix.assign(made.graph->size, edges, pool);
  made.laplacian = std::make_unique<ExactSolver>(std::move(matrix));
  return made;
}

template <int D>
std::vector<Linear<D>> Transport<D>::respond(Variables direction,
                                             const std::vector<Moments<D>>& gains, double* product,
                                             ThreadPool& pool) const {
  const Hessian& hessian = hessian_.get([&] { return prepare_hessian(pool); });
  const auto& curvature = hessian.curvature;
  const auto& graph = hessian.graph;
  const int size = cloud_.size();
  const Trim trim = constraint().trim;
  const double unit = frame().unit, sent = 1 - trim.target;

  // u is taken less the mean of a·v over the cell. Where it is solved for, that spares a distant
  // cloud the cancellation. The last entries are the slack's.
  std::vector<Motion<D>> motions(size + 1), pulls(size + 1);
  Values s(size), u(size + 1), flow(size + 1);
  const auto mean_slope = [&](int k) { return 2 * levers_[cloud_.sources[k]]; };
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    motions[k] = {frame().flip(direction.position<D>(i)) / unit,
                  unit / scale() * frame().flip(direction.tilt<D>(i))};
    s[k] = direction.has_masses() && !is_active(k) ? trim.capacity() * direction.mass(i) : 0;
    if (!optimal_ || is_active(k))
      u[k] = (optimal_ ? -1 : 1) * direction.potential(i) / scale() -
             dot(mean_slope(k), motions[k].move);
    if (gains.empty()) continue;
    const Vec<D> turn = gains[k].first - gains[k].mass * centres_[i];
    pulls[k] = {-2 * turn, turn}, flow[k] = -gains[k].mass;
  }
  // Calls visit(number, facet, jacobian, arms, the mean of δp_i − δp_j).
  const auto for_jumps = [&](auto visit) {
    const double unscale = 1 / cloud_.scale;
    for (int f = 0; f < count(curvature->facets); ++f) {
      const Facet<D>& facet = curvature->facets[f];
      if (!is_resolved(facet)) continue;
      const auto arms = curvature->arms(f);
      visit(f, facet, facet.jacobian * unscale, arms,
            dot(arms[0], motions[facet.i]) - dot(arms[1], motions[facet.j]) -
                (u[facet.i] - u[facet.j]));
    }
  };

  double lift = 0, price = 0;
  if (optimal_) {
    const std::vector<int>& nodes = graph->nodes;
    Values demands = constraint().demands(*graph, s), found;
    for (int k = 0; k < size; ++k) demands[nodes[k]] += flow[k];
    // With balls, what is sent grows with the sum of the masses. The bound is the price of that, so
    // a product also tells how the bound changes.
    const bool has_price = constraint().has_balls() && graph->bound >= 0;
    for (int k = 0; k < size && has_price && direction.has_masses(); ++k)
      demands[graph->bound] += sent * direction.mass(cloud_.sources[k]);
    for_jumps([&](int, const Facet<D>& facet, double jacobian, const auto&, double jump) {
      if (nodes[facet.i] == nodes[facet.j]) return;
      demands[nodes[facet.i]] += jacobian * jump, demands[nodes[facet.j]] -= jacobian * jump;
    });
    centre_on_components(hessian.laplacian->components(), graph->anchors, demands, true);
    hessian.laplacian->solve(demands, found, pool);
    centre_on_components(hessian.laplacian->components(), graph->anchors, found, false);
    for (int k = 0; k < size; ++k) u[k] += found[nodes[k]];
    lift = constraint().lift(*graph, found), price = has_price * scale() * lift;
  }
  for_jumps([&](int f, const Facet<D>& facet, double jacobian, const auto& arms, double jump) {
    const auto covariances = curvature->covariances(f, motions[facet.i], motions[facet.j]);
    pulls[facet.i].add(-jacobian * jump, arms[0]), pulls[facet.i].add(-jacobian, covariances[0]);
    pulls[facet.j].add(jacobian * jump, arms[1]), pulls[facet.j].add(jacobian, covariances[1]);
    flow[facet.i] += jacobian * jump, flow[facet.j] -= jacobian * jump;
  });

  for (int i = 0; i < points() && size < points(); ++i)  // the points that have no site
    direction.write(product, i, Vec<D>{}, optimal_ ? 0 : direction.potential(i),
                    optimal_ ? 0 : direction.mass(i));
  std::vector<Linear<D>> powers(size + 1);
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    const Vec<D> slope = motions[k].tilt - 2 * motions[k].move;
    powers[k] = {-u[k] - dot(slope, centres_[i]), slope};
    const bool is_free = optimal_ && !is_active(k);
    const double gained = is_free ? s[k] : -flow[k];
    const Vec<D> pull =
        curvature->within(k, motions[k].move) + pulls[k].move + gained * mean_slope(k);
    const double risen = scale() * (u[k] - lift + dot(mean_slope(k), motions[k].move));
    const double in_mass = is_free    ? (risen + direction.potential(i)) / (1 - trim.points)
                           : optimal_ ? 0
                                      : direction.potential(i);
    direction.write(product, i, scale() / unit / sent * frame().flip(pull), in_mass + price,
                    optimal_ ? gained / sent : s[k] - gained,
                    unit / sent * frame().flip(pulls[k].tilt));
  }
  return powers;
}

template std::vector<Linear<2>> Transport<2>::respond(Variables, const std::vector<Moments<2>>&,
                                                      double*, ThreadPool&) const;
template std::vector<Linear<3>> Transport<3>::respond(Variables, const std::vector<Moments<3>>&,
                                                      double*, ThreadPool&) const;

}  // namespace sdot
