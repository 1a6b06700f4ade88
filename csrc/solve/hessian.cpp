// Hessian-vector products. Moving (z, m, w) along (v, s, u), with δp_i = 2 (z_i − x)·v_i − u_i,
//
//     δ²g = 2 Σ M_i |v_i|² − Σ_borders ∫ (δp_i − δp_j)² dμ + 2 Σ u_i s_i.
//
// The Hessian of W2² is the maximum of this over u: one solve with the Laplacian of the borders.
// With trimming, u is zero in the void and the same for all sites at the ceiling.
#include "solve/transport.h"

namespace sdot {
namespace {

// A border over next to no density would tie two pieces together by less than rounding can tell.
template <int D>
bool conducts(const Border<D>& border) {
  return border.conductance > 1e-12 * border.uniform_conductance;
}

// Takes from each piece of the graph its mean under `masses`, or (the transpose) spreads what it
// sums to over them. Mass cannot pass between pieces at a finite second-order cost.
void centre_on_pieces(const std::vector<int>& pieces, const Values& masses, Values& values,
                      bool transpose) {
  std::vector<Vec2> totals(values.size());
  for (int k = 0; k < count(values); ++k)
    totals[pieces[k]] += {values[k] * (transpose ? 1 : masses[k]), masses[k]};
  for (int k = 0; k < count(values); ++k)
    values[k] -= totals[pieces[k]].x / totals[pieces[k]].y * (transpose ? masses[k] : 1);
}

}  // namespace

template <int D>
void Transport<D>::assemble() const {
  std::call_once(assembled_, [&] {
    std::vector<char> capped(cloud_.size());
    for (int k = 0; k < cloud_.size(); ++k) capped[k] = is_capped(k);
    const std::vector<int>& nodes = contraction_.emplace(capped, cloud_.trim.target).nodes;
    std::vector<GraphEdge> edges;
    for (const Border<D>& border : solved_.integrals.borders)
      if (conducts(border))
        edges.push_back({nodes[border.i], nodes[border.j], border.conductance / cloud_.scale});
    laplacian_.emplace(laplacian_of(contraction_->size, edges));
  });
}

template <int D>
void Transport<D>::hessian_product(Variables direction, double* product, Team& team) const {
  const int size = cloud_.size();
  const Trim trim = cloud_.trim;
  const double unit = frame_.unit, sent = 1 - trim.target;

  // For W2², u is solved for less 2 (z − b)·v. That puts the barycenter b in the place of z in δp,
  // and spares a distant cloud the cancellation. The last entries are the void's.
  std::vector<Vec<D>> v(size + 1), anchors(size + 1), pull(size + 1);
  Values s(size), u(size + 1), flow(size + 1);
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    const bool is_free = optimal_ && !is_capped(k);
    v[k] = frame_.flip(direction.position<D>(i)) / unit;
    s[k] = direction.has_masses() && !is_capped(k) ? trim.capacity() * direction.mass(i) : 0;
    u[k] = is_free ? 0 : (optimal_ ? -1 : 1) * direction.potential(i) / square(unit);
    anchors[k] = is_free ? centres_[i] : points_[i];
  }
  // Calls visit(border, conductance, arm_i, arm_j, δp_i − δp_j at the centroid).
  const auto for_borders = [&](auto visit) {
    const double unscale = 1 / cloud_.scale;
    for (const Border<D>& border : solved_.integrals.borders) {
      if (!conducts(border)) continue;
      const int i = border.i, j = border.j;
      const Vec<D> arm_i = 2 * (anchors[i] - border.centroid);
      const Vec<D> arm_j = 2 * (anchors[j] + border.offset - border.centroid);
      visit(border, border.conductance * unscale, arm_i, arm_j,
            dot(arm_i, v[i]) - dot(arm_j, v[j]) - (u[i] - u[j]));
    }
  };

  double lift = 0;  // of the ceiling
  if (optimal_) {
    assemble();
    const auto& [nodes, node_count, ceiling] = *contraction_;
    Values imbalance(node_count), masses(node_count), found;
    for (int k = 0; k < size; ++k) {
      masses[nodes[k]] = cloud_.masses[k];
      imbalance[nodes[k]] += s[k];
      if (!is_capped(k) && ceiling >= 0) imbalance[ceiling] -= s[k];
    }
    // These two are so heavy that their pieces are centred on them.
    if (ceiling >= 0) masses[ceiling] = 1e20;
    if (trim.target) masses.back() = 1e40;
    for_borders([&, &node = nodes](const Border<D>& border, double conductance, Vec<D>, Vec<D>,
                                   double jump) {
      if (node[border.i] == node[border.j]) return;
      imbalance[node[border.i]] += conductance * jump;
      imbalance[node[border.j]] -= conductance * jump;
    });
    centre_on_pieces(laplacian_->pieces(), masses, imbalance, true);
    laplacian_->solve(imbalance, found, team);
    if (direction.has_masses() || trim.any())
      centre_on_pieces(laplacian_->pieces(), masses, found, false);
    for (int k = 0; k < size; ++k) u[k] += found[nodes[k]];
    if (ceiling >= 0) lift = found[ceiling];
  }
  for_borders(
      [&](const Border<D>& border, double conductance, Vec<D> arm_i, Vec<D> arm_j, double jump) {
        Vec<D> turn;
        for (const Vec<D> spread : border.spreads)
          turn += 4 * dot(spread, v[border.j] - v[border.i]) * spread;
        pull[border.i] += conductance * (turn - jump * arm_i);
        pull[border.j] -= conductance * (turn - jump * arm_j);
        flow[border.i] += conductance * jump;
        flow[border.j] -= conductance * jump;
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
    else if (is_capped(k))
      direction.write(product, i, moved, 0, -flow[k] / sent);
    else
      direction.write(product, i, moved, (risen + direction.potential(i)) / (1 - trim.points),
                      s[k] / sent);
  }
}

template void Transport<2>::hessian_product(Variables, double*, Team&) const;
template void Transport<3>::hessian_product(Variables, double*, Team&) const;

}  // namespace sdot
