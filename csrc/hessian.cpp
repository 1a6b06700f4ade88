// Hessian-vector products. Moving (z, m, w) along (v, s, u), with δp_i = 2 (z_i − x)·v_i − u_i,
//
//     δ²g = 2 Σ M_i |v_i|² − Σ_borders ∫ (δp_i − δp_j)² dμ + 2 Σ u_i s_i.
//
// The Hessian of W2² is the maximum of this over u: one solve with the Laplacian of the borders.
#include "solution.h"

namespace sdot {
namespace {

// A border over next to no density would tie two pieces together by less than rounding can tell.
bool conducts(const Border& border) {
  return border.conductance > 1e-12 * border.uniform_conductance;
}

// Takes from each piece of the graph its mean under `masses`, or (the transpose) spreads what it
// sums to over them. Mass cannot pass between pieces at a finite second-order cost.
void centre_on_pieces(const std::vector<int>& pieces, const Values& masses, Values& values,
                      bool transpose) {
  std::vector<Vec> totals(values.size());
  for (int k = 0; k < count(values); ++k)
    totals[pieces[k]] += {values[k] * (transpose ? 1 : masses[k]), masses[k]};
  for (int k = 0; k < count(values); ++k)
    values[k] -= totals[pieces[k]].x / totals[pieces[k]].y * (transpose ? masses[k] : 1);
}

}  // namespace

const Factor& Solution::factor() const {
  std::call_once(factored_, [&] {
    std::vector<GraphEdge> edges;
    for (const Border& border : integrals_.borders)
      if (conducts(border))
        edges.push_back({border.i, border.j, border.conductance / cloud_.scale});
    factor_.emplace(laplacian_of(cloud_.size(), edges));
  });
  return *factor_;
}

void Solution::hessian_product(Variables direction, double* product) const {
  const int size = cloud_.size();
  const double unit = density_->unit();

  // For W2², u is solved for less 2 (z − b)·v. That puts the barycenter b in the place of z in δp,
  // and spares a distant cloud the cancellation.
  std::vector<Vec> v(size), anchors(size), pull(size);
  Values s(size), u(size), flow(size);
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    v[k] = density_->flip(direction.position(i)) / unit;
    s[k] = columns_ > 2 ? direction.mass(i) : 0;
    u[k] = direction.potential(i) / square(unit);
    anchors[k] = optimal_ ? centres_[i] : points_[i];
  }
  // Calls visit(border, conductance, arm_i, arm_j, δp_i − δp_j at the centroid).
  const auto for_borders = [&](auto visit) {
    const double unscale = 1 / cloud_.scale;
    for (const Border& border : integrals_.borders) {
      if (!conducts(border)) continue;
      const int i = border.i, j = border.j;
      const Vec arm_i = 2 * (anchors[i] - border.centroid);
      const Vec arm_j = 2 * (anchors[j] + border.offset - border.centroid);
      visit(border, border.conductance * unscale, arm_i, arm_j,
            dot(arm_i, v[i]) - dot(arm_j, v[j]) - (u[i] - u[j]));
    }
  };

  if (optimal_) {
    Values imbalance = s;
    for_borders([&](const Border& border, double conductance, Vec, Vec, double jump) {
      imbalance[border.i] += conductance * jump;
      imbalance[border.j] -= conductance * jump;
    });
    centre_on_pieces(factor().pieces(), cloud_.masses, imbalance, true);
    factor().solve(imbalance, u);
    if (columns_ > 2) centre_on_pieces(factor().pieces(), cloud_.masses, u, false);
  }
  for_borders([&](const Border& border, double conductance, Vec arm_i, Vec arm_j, double jump) {
    const Vec turn = 4 * dot(border.spread, v[border.j] - v[border.i]) * border.spread;
    pull[border.i] += conductance * (turn - jump * arm_i);
    pull[border.j] -= conductance * (turn - jump * arm_j);
    flow[border.i] += conductance * jump;
    flow[border.j] -= conductance * jump;
  });

  const auto write = [&](int i, std::array<double, 4> row) {
    std::copy_n(row.begin(), columns_, product + std::size_t(i) * columns_);
  };
  for (int i = 0; i < points() && size < points(); ++i) {  // the points that have no site
    if (optimal_ || columns_ < 4)
      write(i, {});
    else
      write(i, {0, 0, direction.potential(i), direction.mass(i)});
  }
  for (int k = 0; k < size; ++k) {
    const int i = cloud_.sources[k];
    const Vec lever = 2 * (points_[i] - anchors[k]);
    const Vec moved = unit * density_->flip(2 * cell_masses_[i] * v[k] + pull[k] + s[k] * lever);
    write(i, {moved.x, moved.y, square(unit) * (u[k] + dot(lever, v[k])), flow[k] + s[k]});
  }
}

}  // namespace sdot
