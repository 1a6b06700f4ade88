// The tolerance on the value: whether cells that miss their masses are good enough.
#include "solve/transport.h"

namespace sdot {
namespace {

constexpr double rough_accuracy = 1e-3;  // of a value that only scales an error
// The step's squared change in the gradient may be so many times the tolerance. The gradient gets
// that change, which leaves an error that is no larger.
constexpr double gradient_allowance = 2;
// Near the best points the gradient vanishes, so it counts as at least this share of the value.
constexpr double least_gradient = 0.05;
// One facet's density says little of what lies behind it. With fewer cells than this, such errors
// do not average out, so the tolerance shrinks in proportion. Those solves are cheap anyway.
constexpr double many_cells = 128;

}  // namespace

template <int D>
double Transport<D>::error_of(const Solved<D>& solved, const Decrement<D>& decrement,
                              double dual) const {
  // Perturbed sites have other optimal cells than the points, by the move times a cell's width.
  double moved = 0;
  for (int k = 0; k < cloud_.size(); ++k)
    moved += cloud_.masses[k] * norm2(solved.cells->sites()[k].position - cloud_.sites[k].position);
  const double gap = cloud_.scale * decrement.gap / (1 - constraint().trim.target);
  return dual > 0 ? gap / dual + 2 * cloud_.scale * std::sqrt(moved / dual) : infinity;
}

// The value alone would pass too soon: a distant cloud's hardly depends on its cells.
template <int D>
double Transport<D>::excess_of(const Solved<D>& solved, double tolerance, ThreadPool& pool) {
  tolerance *= std::min(cloud_.size() / many_cells, 1.0);
  const Decrement<D>& decrement = decrement_.emplace(onto_, cloud_, solved, pool);
  const CellCosts<D> costs =
      solved.cells->costs(onto_, cloud_, solved.integrals, rough_accuracy, pool);
  const double dual = costs.total / (1 - constraint().trim.target) + dual_terms(solved).sum;
  value_error_ = error_of(solved, decrement, dual);

  // Squared norms of half the gradient and of its change, with each entry over its point's mass. A
  // leap may end in another cell than the step predicts, so it counts in full.
  double change = decrement.leaps, size = 0, slope = 0;
  for (int k = 0; k < cloud_.size(); ++k) {
    const Moments<D>&now = solved.integrals.cells[k], &next = decrement.cells[k];
    if (now.mass == 0) continue;
    const double most = cloud_.due(k);
    const Vec<D> lever = costs.levers[k];
    change += norm2(next.first + (next.mass == most ? 0 : next.mass - now.mass) * lever) / most;
    size += norm2(next.mass * lever + next.first) / most,
        slope += cloud_.masses[k] * costs.slopes[k];
  }
  const double in_gradient =
      change / (gradient_allowance * std::max(size, least_gradient * slope * dual));
  return std::max(*value_error_, in_gradient) / tolerance;
}

template <int D>
double Transport<D>::value_error(ThreadPool& pool) const {
  if (!optimal_) return 0;
  return value_error_ ? *value_error_
                      : error_of(solved_, {onto_, cloud_, solved_, pool}, value / scale());
}

template double Transport<2>::excess_of(const Solved<2>&, double, ThreadPool&);
template double Transport<3>::excess_of(const Solved<3>&, double, ThreadPool&);
template double Transport<2>::value_error(ThreadPool&) const;
template double Transport<3>::value_error(ThreadPool&) const;

}  // namespace sdot
