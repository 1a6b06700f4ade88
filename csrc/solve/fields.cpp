// The integrals of further densities over the cells, from which the means of a field are made. They
// change with the points only through what crosses the facets.
#include "solve/transport.h"

namespace sdot {

template <int D>
const SparseMoments<D>& Transport<D>::cell_elements(ThreadPool& pool) const {
  return cell_elements_.get([&] { return solved_.cells->elements()->on_cells(pool); });
}

// Calls visit(pair, channel, the moments of that density under μ) for each facet.
template <int D>
template <class Visit>
void Transport<D>::for_facets(Densities densities, ThreadPool& pool, Visit visit) const {
  const auto& blocks =
      facet_elements_.get([&] { return solved_.cells->elements()->on_facets(pool); });
  for (const auto& [pairs, moments] : blocks)
    for (int c = 0; c < densities.channels; ++c)
      for (int f = 0; f < count(pairs); ++f)
        visit(pairs[f], c, 1 / cloud_.scale * moments.times(f, densities.channel(c)));
}

template <int D>
void Transport<D>::integrate(Densities densities, double* sums, ThreadPool& pool) const {
  const SparseMoments<D>& elements = cell_elements(pool);
  const auto integrate_cell = [&](int k) {
    for (int c = 0; c < densities.channels; ++c)
      sums[std::size_t(cloud_.sources[k]) * densities.channels + c] =
          elements.times(k, densities.channel(c)).mass;
  };
  pool.for_each(cloud_.size(), integrate_cell, 64);
}

template <int D>
void Transport<D>::spread(const double* factors, double* in_density, ThreadPool& pool) const {
  const SparseMoments<D>& elements = cell_elements(pool);
  for (int k = 0; k < cloud_.size(); ++k)
    elements.add_transposed(k, {factors[cloud_.sources[k]], {}}, in_density);
}

template <int D>
void Transport<D>::push(Densities densities, Variables direction, double* changes,
                        ThreadPool& pool) const {
  Values unused(std::size_t(points()) * direction.columns);
  const std::vector<Linear<D>> powers = respond(direction, {}, unused.data(), pool);
  const auto change = [&](int k, int c) -> double& {
    return changes[std::size_t(cloud_.sources[k]) * densities.channels + c];
  };
  for_facets(densities, pool, [&](const auto& pair, int c, const Moments<D>& facet) {
    const double lost =
        powers[pair.i].integral(facet) - powers[pair.j].shifted(-1 * pair.offset).integral(facet);
    change(pair.i, c) -= lost;
    if (pair.j < cloud_.size()) change(pair.j, c) += lost;
  });
}

template <int D>
void Transport<D>::pull(Densities densities, const double* factors, double* in_variables,
                        ThreadPool& pool) const {
  const auto factor = [&](int k, int c) {
    return k < cloud_.size() ? factors[std::size_t(cloud_.sources[k]) * densities.channels + c] : 0;
  };
  std::vector<Moments<D>> gains(cloud_.size() + 1);
  for_facets(densities, pool, [&](const auto& pair, int c, const Moments<D>& facet) {
    const double step = (factor(pair.j, c) - factor(pair.i, c)) / cost_scale();
    gains[pair.i] += step * facet;
    gains[pair.j] += -step * facet.shifted(-1 * pair.offset);
  });
  const Values still(gradient.size());
  respond({still.data(), points(), count(still) / points(), target->dimension}, gains, in_variables,
          pool);
}

template void Transport<2>::integrate(Densities, double*, ThreadPool&) const;
template void Transport<2>::spread(const double*, double*, ThreadPool&) const;
template void Transport<2>::push(Densities, Variables, double*, ThreadPool&) const;
template void Transport<2>::pull(Densities, const double*, double*, ThreadPool&) const;
template void Transport<3>::integrate(Densities, double*, ThreadPool&) const;
template void Transport<3>::spread(const double*, double*, ThreadPool&) const;
template void Transport<3>::push(Densities, Variables, double*, ThreadPool&) const;
template void Transport<3>::pull(Densities, const double*, double*, ThreadPool&) const;

}  // namespace sdot
