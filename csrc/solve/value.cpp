// The value and its gradient, from the integrals over the cells.
#include "base/kd_tree.h"
#include "solve/transport.h"

namespace sdot {
namespace {

constexpr double best_accuracy = 1e-9;  // of the value, relative
// Of a cell's mass, even if it meets no other cell: as a rule, and in the largest images.
constexpr double mass_rounding = 64 * epsilon, worst_mass_rounding = 1024 * epsilon;

// A tolerance spoils the value by its square. One that allows rounding is the default, which
// follows the precision in which the caller gets the value.
double accuracy_for(Tolerance tolerance) {
  return std::max(best_accuracy,
                  tolerance.relative * (tolerance.allows_rounding ? 0.5 : tolerance.relative));
}

}  // namespace

template <int D>
DualTerms Transport<D>::dual_terms(const Solved<D>& solved) const {
  const Site<D>* const sites = solved.cells->sites();
  const Weight bound = cloud_.bound_of(sites), ground = constraint().ground(bound);
  const double sent = 1 - constraint().trim.target;
  Values own(cloud_.size()), due = own, held = own;
  for (int k = 0; k < cloud_.size(); ++k) {
    own[k] = cloud_.potential_of(sites[k], ground);
    held[k] = solved.integrals.cells[k].mass / sent;
    due[k] = sites[k].weight == bound ? held[k] : cloud_.due(k) / sent;
  }
  return constraint().dual_terms(own, due, held, bound.high);
}

template <int D>
bool Transport<D>::evaluate(Variables variables, double ground, Tolerance tolerance,
                            ThreadPool& pool) {
  const double accuracy = accuracy_for(tolerance), per_area = scale() / square(frame().unit);
  const double kept = 1 - constraint().trim.points, sent = 1 - constraint().trim.target;
  const CellCosts<D> costs = solved_.cells->costs(onto_, cloud_, solved_.integrals, accuracy, pool);
  cell_masses.assign(points(), 0), stiffnesses.assign(points(), 0), potentials.resize(points());
  ball_costs.assign(constraint().has_balls() ? points() : 0, 0);
  centres_ = points_, levers_.assign(points(), {}), cost_ = costs.total;

  // What each point is to send, and what its cell adds to the gradient beyond that times its lever.
  Values due(points());
  std::vector<Vec<D>> turns(decrement_ ? points() : 0);
  pool.for_each(points(), [&](int i) { due[i] = variables.mass(i) / kept; });
  pool.for_each(cloud_.size(), [&](int k) {
    const int i = cloud_.sources[k];
    const Moments<D>& cell = solved_.integrals.cells[k];
    cell_masses[i] = cell.mass / sent;
    if (is_active(k)) due[i] = cell_masses[i];
    if (cell.mass > (is_active(k) ? negligible_mass : 0))
      centres_[i] = cell.first / cell.mass, levers_[i] = costs.levers[k];
    stiffnesses[i] = 2 * per_area * cell_masses[i] * costs.slopes[k];
    potentials[i] = potential_of(cloud_.sites[k]);
    if (!ball_costs.empty()) ball_costs[i] = scale() * std::max(potentials[i], 0.0);
    // Cells that miss their masses give a better gradient if they take Newton's step to first
    // order.
    if (decrement_)
      turns[i] = (decrement_->cells[k].mass / sent - due[i]) * levers_[i] +
                 decrement_->cells[k].first / sent;
  });
  if (optimal_ && cloud_.size() < points()) place_massless_points(pool);
  for (int i = 0; i < points() && !optimal_; ++i)
    potentials[i] = (variables.potential(i) - ground) / scale();

  // With Σ w (m − M) added, the value errs by the square of the mass error only. A sum that is all
  // rounding would swamp a tiny value. One that makes the value negative comes from masses that are
  // too far off for it.
  const DualTerms terms = constraint().dual_terms(potentials, due, cell_masses, bound_.high);
  const double primal = cost_ / sent;
  const bool is_useful =
      std::abs(terms.sum) > mass_rounding * terms.size && (!optimal_ || primal + terms.sum > 0);
  value = scale() * (is_useful ? primal + terms.sum : primal);

  const double mean =
      pool.exact_sum(optimal_ * points(), [&](int i) { return variables.mass(i) * potentials[i]; });
  gradient.resize(std::size_t(points()) * variables.columns);
  barycenters.resize(std::size_t(points()) * variables.dimension);
  const Variables places{nullptr, points(), variables.dimension, variables.dimension};
  pool.for_each(points(), [&](int i) {
    potentials[i] = optimal_ ? scale() * (potentials[i] - mean) : variables.potential(i) - ground;
    places.write(barycenters.data(), i, by_point(i, centres_[i]));
    Vec<D> pull = (optimal_ ? due[i] : cell_masses[i]) * levers_[i];
    if (decrement_) pull += turns[i];
    variables.write(gradient.data(), i, 2 * per_area * frame().unit * frame().flip(pull),
                    potentials[i] / kept, optimal_ ? due[i] : due[i] - cell_masses[i]);
  });
  return worst_mass_rounding * terms.size <= accuracy * (primal + terms.sum);
}

// A point without mass gets the c-transform as its potential: that at which its cell would begin to
// hold some, which is the one-sided derivative in its mass, and the place where that happens as its
// barycenter.
template <int D>
void Transport<D>::place_massless_points(ThreadPool& pool) {
  const double least = std::max(negligible_mass, cloud_.cost->least_mass);
  std::vector<bool> has_site(points());
  for (const int i : cloud_.sources) has_site[i] = true;
  std::vector<int> massless = pool.select(points(), [&](int i) { return !has_site[i]; });
  massless = permuted(massless, kd_order(permuted(points_, massless), pool));
  pool.for_ranges(count(massless), 64, [&](int begin, int end) {
    Site<D> site;
    Vec<D> place;
    int near_site = 0;
    for (int k = begin; k < end; ++k) {
      pool.check();
      const int i = massless[k];
      if (k == begin || !(points_[i] == points_[massless[k - 1]])) {  // padding repeats one point
        site.position = cloud_.fitted(points_[i]);
        place = solved_.cells->try_site(site, {least}, near_site);
        if (site.weight - bound_ > 0) site.weight = bound_, place = points_[i];
      }
      potentials[i] = potential_of(site);
      centres_[i] = place, levers_[i] = lever_at(*cloud_.cost, place, points_[i]);
    }
  });
}

template DualTerms Transport<2>::dual_terms(const Solved<2>&) const;
template DualTerms Transport<3>::dual_terms(const Solved<3>&) const;
template bool Transport<2>::evaluate(Variables, double, Tolerance, ThreadPool&);
template bool Transport<3>::evaluate(Variables, double, Tolerance, ThreadPool&);

}  // namespace sdot
