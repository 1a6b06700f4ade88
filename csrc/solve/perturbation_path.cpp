#include "solve/perturbation_path.h"

#include "solve/perturbation.h"

namespace sdot {
namespace {

// The decay is squared after a stage that takes few diagrams, and twice if it takes hardly any.
constexpr double first_decay = 0.2;
constexpr double slowest_decay = 0.9;  // a shorter move would be too little to extrapolate from
constexpr int few_diagrams = 6, hardly_any_diagrams = 2;
// An error in the masses shifts weights by that share of a cell's squared width. That must be small
// beside what the perturbation does, or the ties would be resolved anew in each stage.
constexpr double tolerance_per_size = 100 * resolution;
constexpr double widest_pile = 100;  // times the perturbation of its sites, which is random

}  // namespace

template <int D>
bool has_aligned_sites(const Problem<D>& problem) {
  const Cloud<D>& cloud = problem.cloud;
  Values radii;  // a few times as far as the sites were moved
  for (const Vec<D> shift : cloud.perturbations) radii.push_back(4 * max_norm(shift));
  // Partial transport solves a pile sooner as it has been spread out, without a perturbation.
  const auto counts = [&](int i, int j) {
    const double distance = max_norm(cloud.sites[i].position - cloud.sites[j].position);
    return cloud.constraint->is_full() ? i != j : distance > widest_pile * (radii[i] + radii[j]);
  };
  std::vector<Vec<D>> projections(cloud.size());
  for (int axes = 1; axes < 1 << problem.target.dimension; ++axes) {
    if (__builtin_popcount(axes) != problem.target.support_dimension) continue;
    for (int i = 0; i < cloud.size(); ++i)
      for (int k = 0; k < D; ++k) projections[i][k] = (axes >> k & 1) * cloud.sites[i].position[k];
    const std::vector<int> leaders = find_piles(projections, radii, problem.pool);
    for (int i = 0; i < cloud.size(); ++i)
      if (counts(i, leaders[i])) return true;
  }
  return false;
}

template <int D>
PerturbationPath<D>::PerturbationPath(const Problem<D>& problem, double size)
    : problem_(problem), decay_(first_decay) {
  if (size > 0) perturbed_.emplace(problem.cloud), resize(size);
}

template <int D>
void PerturbationPath<D>::resize(double size) {
  perturbed_->break_ties(size_ = size);
  for (int i = 0; i < perturbed_->size(); ++i)
    perturbed_->sites[i].position =
        problem_.cloud.sites[i].position +
        problem_.target.frame.box.snap(size * problem_.cloud.perturbations[i]);
}

template <int D>
bool PerturbationPath<D>::is_at_end() const {
  return size_ <= last_perturbation;
}

// The perturbation decides between places that nearly tie, which changes the gradient by about its
// root. Equal points tie exactly, and then any choice is right.
template <int D>
bool PerturbationPath<D>::suits_value_tolerance() const {
  const double at_first =
      problem_.cloud.repeats ? 1e-2 : 5e-2;  // the tolerance that suits that size
  return size_ * at_first <= first_perturbation * problem_.options.value_tolerance;
}

template <int D>
Tolerance PerturbationPath<D>::tolerance() const {
  return {tolerance_per_size * size_, true};
}

template <int D>
void PerturbationPath<D>::advance(const Solved<D>& solved, int diagrams) {
  before_last_ =
      std::exchange(last_, Point{size_, weights_of(solved.cells->sites(), problem_.cloud.size())});
  for (const int most : {few_diagrams, hardly_any_diagrams})
    if (before_last_ && diagrams <= most) decay_ *= decay_;
  decay_ = std::min(decay_, first_decay);
  resize(std::max(last_perturbation, decay_ * size_));
}

template <int D>
bool PerturbationPath<D>::may_shorten_move() const {
  return last_ && size_ < slowest_decay * last_->size;
}

template <int D>
void PerturbationPath<D>::shorten_move() {
  decay_ = std::sqrt(size_ / last_->size);
  resize(decay_ * last_->size);
}

template <int D>
std::vector<Site<D>> PerturbationPath<D>::predict(const Solved<D>& solved,
                                                  const Values& masses) const {
  const int size = problem_.cloud.size();
  std::vector<Site<D>> next = cloud().sites;
  if (before_last_) return extrapolate(*before_last_, *last_, next), next;

  // With only one solution, the facets predict the next, as for a warm start.
  Cloud<D> later = cloud();
  later.masses = masses;
  Cloud<D> earlier = later;
  earlier.break_ties(last_->size);
  std::copy_n(solved.cells->sites(), size, earlier.sites.begin());
  const Problem<D> moved{problem_.target, later, problem_.options, problem_.report, problem_.pool};
  return moved.predict(earlier, solved.integrals, up_to(size), true);
}

// For cells that stay in place, it is w − |z|² that is linear in the size. Active sites stay so.
template <int D>
void PerturbationPath<D>::extrapolate(const Point& first, const Point& second,
                                      std::vector<Site<D>>& sites) const {
  const Cloud<D>& cloud = problem_.cloud;
  const double share = (size_ - second.size) / (second.size - first.size),
               bend = (size_ - first.size) * (size_ - second.size);
  const Weight bound = cloud.constraint->bound_of(second.weights);
  Weight next_bound = bound;
  if (bound.high < infinity)
    next_bound += share * (bound - cloud.constraint->bound_of(first.weights));
  for (int i = 0; i < cloud.size(); ++i) {
    const Weight weight = second.weights[i];
    const double rise = share * (weight - first.weights[i]) + bend * norm2(cloud.perturbations[i]);
    sites[i].weight = weight == bound ? next_bound : at_most(weight + rise, next_bound);
  }
}

template bool has_aligned_sites(const Problem<2>&);
template bool has_aligned_sites(const Problem<3>&);
template class PerturbationPath<2>;
template class PerturbationPath<3>;

}  // namespace sdot
