// The caller's points, made into sites that a diagram can take.
#pragma once

#include "base/box.h"
#include "base/site.h"
#include "base/thread_pool.h"
#include "solve/constraint.h"
#include "solve/cost.h"

namespace sdot {

// So much of a perturbation stays, since piles of hundreds of points need it to keep their digits.
inline constexpr double last_perturbation = 20;

// All that defines a problem besides the target and the points.
struct Terms {
  std::shared_ptr<const Cost> cost;
  std::shared_ptr<const Constraint> constraint;
  double accuracy = 0;  // that the masses need at most, relative
  // The one that shapes the cells. It differs only if it has to break ties.
  std::shared_ptr<const Cost> cell_cost = cost;

  // For a perturbation of that size: see perturbation_path.h. With much less, rounding would decide
  // the ties, and with much more, the gradient would lose its sixth digit.
  void break_ties(double perturbation) { cell_cost = cost->with_ties_broken(5e-9 * perturbation); }
};

// Sites come in the order of the k-d tree.
template <int D>
struct Cloud : Terms {
  explicit Cloud(Terms terms) : Terms(std::move(terms)) {}

  std::vector<Site<D>> sites;
  std::vector<Vec<D>> points;  // as the caller has them, in the box frame
  std::vector<int> sources;    // the point that each site stands for
  Values masses;               // summing to one; empty where the weights are given
  double reach = 0;            // the largest coordinate

  double unresolved = 0;  // the mass of points that are too light for the cost to give them a cell
  bool too_wide = false;  // the fit left too few digits to tell some points apart

  // Point = centre + scale × site. That leaves the optimal cells as they are (Meyron 2019), so the
  // solver gets a cloud the size of the target wherever the points lie. Trimming and other
  // costs rule that out.
  Vec<D> centre;
  double scale = 1;

  std::vector<Vec<D>> perturbations;  // a tiny one for each site, if sites can tie
  bool is_perturbed = false;          // whether the sites have been moved by them from the start
  Values step;            // the Newton step that a solve which stopped early has left to the next
  int repeats = 0;        // the points that are equal to an earlier one
  std::vector<int> line;  // the sites in order, if they lie on or near one

  int size() const { return count(sites); }
  // The most of the target that a site may take.
  double due(int k) const { return constraint->trim.capacity() * masses[k]; }
  Weight bound_of(const Site<D>* own) const {
    return constraint->bound_of(weights_of(own, size()));
  }
  Vec<D> fitted(Vec<D> point) const { return (point - centre) / scale; }
  // The weight above the ground that gives the site's point the same cell. Without trimming, it is
  // up to one constant for all.
  double potential_of(const Site<D>& site, Weight ground = {}) const {
    return scale * (2 * dot(centre, site.position) + (scale - 1) * norm2(site.position) +
                    (site.weight - ground));
  }
};

template <int D>
class Target;

// For transport: leaves out points without mass, perturbs those that can tie, and fits the cloud to
// the target.
template <int D>
Cloud<D> cloud_to_transport(const Target<D>& target, Terms terms, const std::vector<Vec<D>>& given,
                            const Values& masses, ThreadPool& pool);

// For given weights: leaves out points too far away to own any of the box.
template <int D>
Cloud<D> cloud_with_weights(const Box<D>& box, Terms terms, const std::vector<Vec<D>>& points,
                            const Values& weights, ThreadPool& pool);

}  // namespace sdot
