// The value and its gradient, from the integrals over the cells.
#include "base/kd_tree.h"
#include "solve/transport.h"

namespace sdot {
namespace {

constexpr double best_accuracy = 1e-9;  // of the value, relative
// The error of the cost by moments, over the size of its terms. For good fits it reaches half this.
constexpr double cost_rounding = 16 * epsilon;
// Of a cell's mass, even if it meets no other cell: as a rule, and in the largest images.
constexpr double mass_rounding = 64 * epsilon, worst_mass_rounding = 1024 * epsilon;

// A tolerance spoils the value by its square. One that allows rounding is the default, which
// follows the precision in which the caller gets the value.
double accuracy_for(Tolerance tolerance) {
  return std::max(best_accuracy,
                  tolerance.relative * (tolerance.allows_rounding ? 0.5 : tolerance.relative));
}

}  // namespace

// Σ ∫ |x − z|² over the cells, in the box frame. The ∫ |x|² of all cells together is known, so none
// needs its own. But for a good fit those terms nearly cancel, and the cells must integrate anew.
template <int D>
double Transport<D>::cost_of_cells(const Solved<D>& solved, double accuracy,
                                   ThreadPool& pool) const {
  if (cost_) {  // to first order, the sites' perturbations are taken back
    Sum cost;
    for (int k = 0; k < cloud_.size(); ++k) {
      const Vec<D> back = points_[cloud_.sources[k]] - solved.cells->sites()[k].position;
      cost += solved.integrals.costs[k].cost + dot(solved.integrals.costs[k].pull, in_space(back));
    }
    return cost;
  }
  Sum cost{cloud_.trim.target ? 0 : onto_.second_moment};
  double terms = cost;
  for (int k = 0; k < cloud_.size(); ++k) {
    const Vec<D> point = points_[cloud_.sources[k]];
    const Moments<D>& cell = solved.integrals.cells[k];
    cost += cell.second + dot(point, cell.mass * point - 2 * cell.first);
    terms += std::abs(cell.second) + cell.mass * norm2(point);
  }
  if (cost_rounding * terms <= accuracy * cost) return cost;
  return solved.cells->cost(permuted(points_, cloud_.sources), pool);
}

template <int D>
Vec<D> Transport<D>::lever_of(int k) const {
  if (!cost_) return points_[cloud_.sources[k]] - centres_[cloud_.sources[k]];
  const double mass = solved_.integrals.cells[k].mass;
  return from_space<D>(solved_.integrals.costs[k].pull / (2 * std::max(mass, tiny)));
}

template <int D>
bool Transport<D>::evaluate(Variables variables, double ground, Tolerance tolerance,
                            ThreadPool& pool) {
  const double unit = frame_.unit, accuracy = accuracy_for(tolerance);
  cell_masses.assign(points(), 0);
  potentials.resize(points());
  centres_ = points_;

  const Trim trim = cloud_.trim;
  const double sent = 1 - trim.target;
  for (int k = 0; k < cloud_.size(); ++k) {
    const int i = cloud_.sources[k];
    const Moments<D>& cell = solved_.integrals.cells[k];
    cell_masses[i] = cell.mass / sent;
    if (cell.mass > (is_active(k) ? negligible_mass : 0)) centres_[i] = cell.first / cell.mass;
    potentials[i] = potential_of(cloud_.sites[k]);
  }
  // What each point is to send. Active ones send what they hold.
  Values due(points());
  for (int i = 0; i < points(); ++i) due[i] = variables.mass(i) / (1 - trim.points);
  const double primal = scale_ * cost_of_cells(solved_, accuracy, pool) / sent;
  // With Σ w (m − M) added, the value errs by the square of the mass error only.
  Sum correction, paid, mean;
  double terms = 0;  // the size of those in the correction
  if (trim.any()) {
    // The terms of the dual objective that the loop below leaves out.
    Sum unsent{1};
    for (int k = 0; k < cloud_.size(); ++k) {
      const int i = cloud_.sources[k];
      if (is_active(k)) due[i] = cell_masses[i];
      paid += potentials[i] * cell_masses[i];
    }
    for (int i = 0; i < points(); ++i) unsent += -due[i];
    mean_power_ = sent * (primal - scale_ * paid);
    if (trim.points && trim.target) correction += (terms = scale_ * bound_.high) * unsent;
  }
  if (optimal_) {
    if (cloud_.size() < points()) place_massless_points(pool);
    for (int i = 0; i < points(); ++i) mean += variables.mass(i) * potentials[i];
    for (double& potential : potentials) potential = scale_ * (potential - mean);
  } else {
    for (int i = 0; i < points(); ++i) potentials[i] = variables.potential(i) - ground;
  }

  const double level = trim.any() ? scale_ * mean : 0;
  gradient.resize(std::size_t(points()) * variables.columns);
  barycenters.resize(std::size_t(points()) * variables.dimension);
  std::vector<Vec<D>> levers(cost_ ? points() : 0);
  stiffnesses = cell_masses;
  for (double& stiffness : stiffnesses) stiffness *= 2;
  for (int i = 0; i < points() && cost_; ++i)  // which stays for a point without a site
    levers[i] = from_space<D>(scale_ / (2 * square(unit)) *
                              CostSample(*cost_, in_space(points_[i] - centres_[i])).gradient());
  for (int k = 0; k < cloud_.size() && cost_; ++k) {
    levers[cloud_.sources[k]] = scale_ / square(unit) * lever_of(k);
    stiffnesses[cloud_.sources[k]] = scale_ / square(unit) * solved_.integrals.costs[k].stiffness;
  }
  const Variables places{nullptr, points(), variables.dimension, variables.dimension};
  for (int i = 0; i < points(); ++i) {
    const double mass = variables.mass(i), excess = due[i] - cell_masses[i];
    correction += (potentials[i] + level) * excess;
    terms += std::abs(potentials[i] + level) * due[i];
    if (!optimal_) paid += potentials[i] * mass;
    places.write(barycenters.data(), i, by_point(i, centres_[i]));
    const Vec<D> pull = 2 * (optimal_ ? due[i] : cell_masses[i]) * unit *
                        frame_.flip(cost_ ? levers[i] : points_[i] - centres_[i]);
    variables.write(gradient.data(), i, pull, potentials[i] / (1 - trim.points),
                    optimal_ ? due[i] : excess);
  }
  // Cells that miss their masses give a better gradient if they take Newton's step to first order.
  for (int k = 0; k < cloud_.size() && decrement_ && !cost_; ++k) {
    const int i = cloud_.sources[k];
    const Moments<D>& next = decrement_->cells[k];
    const Vec<D> pull =
        2 * unit / sent * frame_.flip(next.mass * (points_[i] - centres_[i]) - next.first);
    variables.write(gradient.data(), i, pull, potentials[i] / (1 - trim.points), due[i]);
  }
  // A correction that is all rounding would swamp a tiny value. One that makes the value negative
  // comes from masses that are too far off for it.
  const bool is_useful =
      std::abs(correction) > mass_rounding * terms && (!optimal_ || primal + correction > 0);
  value = is_useful ? primal + correction : primal;
  if (!trim.any()) mean_power_ = value - paid;
  return worst_mass_rounding * terms <= accuracy * (primal + correction);
}

// A point without mass gets the c-transform as its potential: that at which its cell would begin to
// hold some, which is the one-sided derivative in its mass, and the place where that happens as its
// barycenter.
template <int D>
void Transport<D>::place_massless_points(ThreadPool& pool) {
  const double least = std::max(negligible_mass, cost_ ? cost_->least_mass : 0);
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
      centres_[i] = place;
    }
  });
}

template double Transport<2>::cost_of_cells(const Solved<2>&, double, ThreadPool&) const;
template double Transport<3>::cost_of_cells(const Solved<3>&, double, ThreadPool&) const;
template Vec2 Transport<2>::lever_of(int) const;
template Vec3 Transport<3>::lever_of(int) const;
template bool Transport<2>::evaluate(Variables, double, Tolerance, ThreadPool&);
template bool Transport<3>::evaluate(Variables, double, Tolerance, ThreadPool&);

}  // namespace sdot
