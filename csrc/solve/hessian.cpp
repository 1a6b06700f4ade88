// Hessian-vector products, by de Gournay, Kahn and Lebrat (2019). Moving (z, m, w) along (v, s, u),
// with δp_i = 2 (z_i − x)·v_i − u_i,
//
//     δ²g = 2 Σ M_i |v_i|² − Σ_facets ∫ (δp_i − δp_j)² dμ + 2 Σ u_i s_i.
//
// The Hessian of W2² is the maximum of this over u: one solve with the Laplacian of the facets.
// With trimming, u is zero in the slack and the same for all active sites.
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
const Buffer<Facet<D>>& Transport<D>::facets_with_spreads(ThreadPool& pool) const {
  if (solved_.integrals.has_spreads) return solved_.integrals.facets;
  std::call_once(completed_, [&] { completed_facets_ = solved_.cells->facets_with_spreads(pool); });
  return completed_facets_;
}

template <int D>
void Transport<D>::assemble(const Buffer<Facet<D>>& facets) const {
  std::call_once(assembled_, [&] {
    std::vector<char> active(cloud_.size());
    for (int k = 0; k < cloud_.size(); ++k) active[k] = is_active(k);
    const std::vector<int>& nodes = contraction_.emplace(active, cloud_.trim.target).nodes;
    std::vector<GraphEdge> edges;
    for (const Facet<D>& facet : facets)
      if (is_resolved(facet))
        edges.push_back({nodes[facet.i], nodes[facet.j], facet.jacobian / cloud_.scale});
    Laplacian matrix;
    matrix.assign(contraction_->size, edges);
    laplacian_.emplace(std::move(matrix));
  });
}

template <int D>
void Transport<D>::hessian_product(Variables direction, double* product, ThreadPool& pool) const {
  const int size = cloud_.size();
  const Buffer<Facet<D>>& facets = facets_with_spreads(pool);
  const Trim trim = cloud_.trim;
  const double unit = frame_.unit, sent = 1 - trim.target;

  // For W2², u is solved for less 2 (z − b)·v. That puts the barycenter b in the place of z in δp,
  // and spares a distant cloud the cancellation. The last entries are the slack's.
  std::vector<Vec<D>> v(size + 1), anchors(size + 1), pull(size + 1);
  Values s(size), u(size + 1), flow(size + 1);
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    const bool is_free = optimal_ && !is_active(k);
    v[k] = frame_.flip(direction.position<D>(i)) / unit;
    s[k] = direction.has_masses() && !is_active(k) ? trim.capacity() * direction.mass(i) : 0;
    u[k] = is_free ? 0 : (optimal_ ? -1 : 1) * direction.potential(i) / square(unit);
    anchors[k] = is_free ? centres_[i] : points_[i];
  }
  // Calls visit(facet, jacobian, arm_i, arm_j, δp_i − δp_j at the centroid).
  const auto for_facets = [&](auto visit) {
    const double unscale = 1 / cloud_.scale;
    for (const Facet<D>& facet : facets) {
      if (!is_resolved(facet)) continue;
      const int i = facet.i, j = facet.j;
      const Vec<D> arm_i = 2 * (anchors[i] - facet.centroid);
      const Vec<D> arm_j = 2 * (anchors[j] + facet.offset - facet.centroid);
      visit(facet, facet.jacobian * unscale, arm_i, arm_j,
            dot(arm_i, v[i]) - dot(arm_j, v[j]) - (u[i] - u[j]));
    }
  };

  double lift = 0;  // of the upper bound
  if (optimal_) {
    assemble(facets);
    const auto& [nodes, node_count, bound] = *contraction_;
    Values imbalance(node_count), masses(node_count), found;
    for (int k = 0; k < size; ++k) {
      masses[nodes[k]] = cloud_.masses[k];
      imbalance[nodes[k]] += s[k];
      if (!is_active(k) && bound >= 0) imbalance[bound] -= s[k];
    }
    // A component is centred on the slack if it has that, and else on the active sites.
    constexpr double dominant = 1e20;  // beside it, other masses are less than rounding
    if (bound >= 0) masses[bound] = dominant;
    if (trim.target) masses.back() = square(dominant);
    for_facets(
        [&, &node = nodes](const Facet<D>& facet, double jacobian, Vec<D>, Vec<D>, double jump) {
          if (node[facet.i] == node[facet.j]) return;
          imbalance[node[facet.i]] += jacobian * jump;
          imbalance[node[facet.j]] -= jacobian * jump;
        });
    centre_on_components(laplacian_->components(), masses, imbalance, true);
    laplacian_->solve(imbalance, found, pool);
    if (direction.has_masses() || trim.any())
      centre_on_components(laplacian_->components(), masses, found, false);
    for (int k = 0; k < size; ++k) u[k] += found[nodes[k]];
    if (bound >= 0) lift = found[bound];
  }
  for_facets([&](const Facet<D>& facet, double jacobian, Vec<D> arm_i, Vec<D> arm_j, double jump) {
    Vec<D> turn;
    for (const Vec<D> spread : facet.spreads)
      turn += 4 * dot(spread, v[facet.j] - v[facet.i]) * spread;
    pull[facet.i] += jacobian * (turn - jump * arm_i);
    pull[facet.j] -= jacobian * (turn - jump * arm_j);
    flow[facet.i] += jacobian * jump;
    flow[facet.j] -= jacobian * jump;
  });

  for (int i = 0; i < points() && size < points(); ++i)  // the points that have no site
    direction.write(product, i, Vec<D>{}, optimal_ ? 0 : direction.potential(i),
                    optimal_ ? 0 : direction.mass(i));
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    const Vec<D> lever = 2 * (points_[i] - anchors[k]);
    const Vec<D> moved =
        unit * frame_.flip(2 * cell_masses[i] * v[k] + (pull[k] + s[k] * lever) / sent);
    const double risen = square(unit) * (u[k] - lift + dot(lever, v[k]));
    if (!optimal_)
      direction.write(product, i, moved, risen, flow[k] + s[k]);
    else if (is_active(k))
      direction.write(product, i, moved, 0, -flow[k] / sent);
    else
      direction.write(product, i, moved, (risen + direction.potential(i)) / (1 - trim.points),
                      s[k] / sent);
  }
}

template void Transport<2>::hessian_product(Variables, double*, ThreadPool&) const;
template void Transport<3>::hessian_product(Variables, double*, ThreadPool&) const;

}  // namespace sdot
