// The first and second derivatives in the target. With the weights fixed, the dual objective is
// G / Z plus terms without the target, where G = ∫ φ dν for the target as given, and Z is its mass.
// Here Z = 1, and φ has mean zero, so its variations are δG and δ²G − 2 δG δZ.
//
// The cells meet the target only through their moments, since the powers of any two differ by a
// linear function. So a change in the target is, to the Hessian, one more gain of mass in each
// cell.
#include "base/kd_tree.h"
#include "solve/transport.h"

namespace sdot {

template <int D>
Potential<D> Transport<D>::potential() const {
  Potential<D> phi{cloud_.points, solved_.integrals, {}};
  Sum mean_power{cost_};
  for (int k = 0; k < cloud_.size(); ++k) {
    phi.levels.push_back(optimal_ ? potential_of(cloud_.sites[k])
                                  : potentials[cloud_.sources[k]] / scale());
    mean_power += -phi.levels[k] * solved_.integrals.cells[k].mass;
  }
  const double outside = constraint().outside(mean_power);
  for (double& level : phi.levels) level = scale() * (level + (mean_power + outside));
  phi.everywhere = scale() * outside, phi.site_scale = cloud_.scale;
  if (!unwrap_.empty()) phi.unwraps = permuted(unwrap_, cloud_.sources);
  return phi;
}

template <int D>
void Transport<D>::target_gradient(Parts parts, double* in_target, ThreadPool& pool) const {
  solved_.cells->differentiate(potential(), parts, in_target, pool);
  for (std::size_t p = 0; p < target->parameters; ++p) in_target[p] /= 1 - constraint().trim.target;
}

template <int D>
void Transport<D>::hessian_product(Variables direction, double* product, TargetProduct in_target,
                                   ThreadPool& pool) const {
  const auto [parts, change, result] = in_target;
  if (!change && !result) return void(respond(direction, {}, product, pool));
  const int size = static_cast<int>(target->parameters);
  const auto& [couplings, slopes] = coupled_[parts.values][parts.places].get([&, of = parts] {
    Coupled made{solved_.cells->elements()->couplings(potential(), of, pool), Values(size)};
    target_gradient(of, made.gradient.data(), pool);
    return made;
  });
  const std::vector<Moments<D>>& cells = solved_.integrals.cells;
  const double *const totals = couplings.total.data(), *const rates = slopes.data();
  const int first = couplings.first;

  std::vector<Moments<D>> gains;
  Vec2 grown;  // δZ, and the change in the value
  if (const double* const by = change) {
    grown = pool.sum(size - first, [&](int p) {
      return by[first + p] * Vec2{totals[first + p], rates[first + p]};
    });
    gains.resize(cloud_.size());
    const auto gain = [&, &of = couplings.cells](int k) {
      (gains[k] = of.times(k, by)) += -grown.x * cells[k];
    };
    pool.for_each(cloud_.size(), gain, 128);
  }
  const std::vector<Linear<D>> powers = respond(direction, gains, product, pool);
  if (!result) return;

  for (int k = 0; k < cloud_.size(); ++k) grown.y += cost_scale() * powers[k].integral(cells[k]);
  for (int k = 0; k < cloud_.size(); ++k) couplings.cells.add_transposed(k, powers[k], result);
  if (change)
    for (const auto [a, b, entry] : couplings.hessian)
      result[a] += entry * change[b], result[b] += entry * change[a];
  const double factor = cost_scale();
  for (int p = first; p < size; ++p)
    result[p] = factor * result[p] - grown.y * totals[p] - grown.x * rates[p];
}

template void Transport<2>::target_gradient(Parts, double*, ThreadPool&) const;
template void Transport<3>::target_gradient(Parts, double*, ThreadPool&) const;
template void Transport<2>::hessian_product(Variables, double*, TargetProduct, ThreadPool&) const;
template void Transport<3>::hessian_product(Variables, double*, TargetProduct, ThreadPool&) const;

}  // namespace sdot
