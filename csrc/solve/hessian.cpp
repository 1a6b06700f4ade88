// Hessian-vector products, by de Gournay, Kahn and Lebrat (2019). Moving (z, m, w) along (v, s, u),
// with δp_i = 2 (z_i − x)·v_i − u_i,
//
//     δ²g = 2 Σ M_i |v_i|² − Σ_facets ∫ (δp_i − δp_j)² dμ + 2 Σ u_i s_i.
//
// The Hessian of W2² is the maximum of this over u: one solve with the Laplacian of the facets.
// With trimming, u is zero in the slack and the same for all active sites.
//
// For another cost, its gradient in the site takes the place of 2 (z_i − x), and its Hessian that
// of 2.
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

template <int D>
Vec<D> part_of(const FacetSlopes::Pair& pair, int part) {
  return from_space<D>({pair[3 * part], pair[3 * part + 1], pair[3 * part + 2]});
}

// What the variation of δp_i − δp_j along a facet adds to the two sites, for each unit of μ.
template <int D>
std::array<Vec<D>, 2> turns_of(const Spreads<D>& spreads, Vec<D> v_i, Vec<D> v_j) {
  Vec<D> turn;
  for (const Vec<D> spread : spreads) turn += 4 * dot(spread, v_j - v_i) * spread;
  return {turn, -1 * turn};
}

template <int D>
std::array<Vec<D>, 2> turns_of(const FacetSlopes& slopes, Vec<D> v_i, Vec<D> v_j) {
  FacetSlopes::Pair with_jump;
  for (int k = 0; k < 6; ++k)
    with_jump[k] = dot(part_of<D>(slopes.covariance[k], 0), v_i - v_j) +
                   dot(part_of<D>(slopes.covariance[k], 1), v_j);
  const Vec<D> turn = part_of<D>(with_jump, 0);
  return {-1 * turn, turn - part_of<D>(with_jump, 1)};
}

}  // namespace

template <int D>
const Integrals<D>& Transport<D>::integrals_for_hessian(ThreadPool& pool) const {
  if (!solved_.integrals.spreads.empty()) return solved_.integrals;
  std::call_once(completed_, [&] {
    if constexpr (D == 3) {
      if (cost_) {
        curvatures_ = solved_.cells->curvatures(pool);
        completed_integrals_.facets = std::move(curvatures_.facets);
        return;
      }
    }
    completed_integrals_ = solved_.cells->facets_with_spreads(pool);
  });
  return completed_integrals_;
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
  const Integrals<D>& integrals = integrals_for_hessian(pool);
  const Buffer<Facet<D>>& facets = integrals.facets;
  const Trim trim = cloud_.trim;
  const double unit = frame_.unit, sent = 1 - trim.target;

  // For W2², u is solved for less 2 (z − b)·v. That puts the barycenter b in the place of z in δp,
  // and spares a distant cloud the cancellation. The last entries are the slack's.
  std::vector<Vec<D>> v(size + 1), anchors(size + 1), levers(size + 1), pull(size + 1);
  Values s(size), u(size + 1), flow(size + 1);
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    const bool is_free = optimal_ && !is_active(k);
    v[k] = frame_.flip(direction.position<D>(i)) / unit;
    s[k] = direction.has_masses() && !is_active(k) ? trim.capacity() * direction.mass(i) : 0;
    u[k] = is_free ? 0 : (optimal_ ? -1 : 1) * direction.potential(i) / scale_;
    anchors[k] = is_free ? centres_[i] : points_[i];
    if (is_free) levers[k] = 2 * lever_of(k);
  }
  const auto number_of = [&](const Facet<D>& facet) { return &facet - facets.data(); };
  // Calls visit(facet, jacobian, arm_i, arm_j, δp_i − δp_j at the centroid).
  const auto for_facets = [&](auto visit) {
    const double unscale = 1 / cloud_.scale;
    for (const Facet<D>& facet : facets) {
      if (!is_resolved(facet)) continue;
      const int i = facet.i, j = facet.j;
      Vec<D> arm_i = 2 * (anchors[i] - facet.centroid);
      Vec<D> arm_j = 2 * (anchors[j] + facet.offset - facet.centroid);
      if (cost_) {
        const FacetSlopes::Pair& means = curvatures_.slopes[number_of(facet)].means;
        arm_i = part_of<D>(means, 0) - levers[i];
        arm_j = part_of<D>(means, 0) - levers[j] - part_of<D>(means, 1);
      }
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
    const auto [turn_i, turn_j] =
        cost_ ? turns_of(curvatures_.slopes[number_of(facet)], v[facet.i], v[facet.j])
              : turns_of<D>(integrals.spreads[number_of(facet)], v[facet.i], v[facet.j]);
    pull[facet.i] += jacobian * (turn_i - jump * arm_i);
    pull[facet.j] += jacobian * (turn_j + jump * arm_j);
    flow[facet.i] += jacobian * jump;
    flow[facet.j] -= jacobian * jump;
  });

  for (int i = 0; i < points() && size < points(); ++i)  // the points that have no site
    direction.write(product, i, Vec<D>{}, optimal_ ? 0 : direction.potential(i),
                    optimal_ ? 0 : direction.mass(i));
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    const Vec<D> lever = levers[k];
    const Vec<D> own = cost_ ? from_space<D>(combine(curvatures_.cells[k], in_space(v[k])))
                             : 2 * cell_masses[i] * v[k];
    const double per_length = cost_ ? scale_ / unit : unit;
    const Vec<D> moved = per_length * frame_.flip(own + (pull[k] + s[k] * lever) / sent);
    const double risen = scale_ * (u[k] - lift + dot(lever, v[k]));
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
