// The caller's points, made into sites that a diagram can take.
#pragma once

#include "base/box.h"
#include "base/site.h"
#include "base/thread_pool.h"
#include "solve/options.h"

namespace sdot {

// Masses below this share of the total cannot be resolved, and count as zero.
inline constexpr double negligible_mass = 1e-13;

// Sites come in the order of the k-d tree.
template <int D>
struct Cloud {
  std::vector<Site<D>> sites;
  std::vector<int> sources;  // the point that each site stands for
  Values masses;             // summing to one; empty where the weights are given
  double reach = 0;          // the largest coordinate

  double unresolved = 0;  // the mass of points that are too light for the cost to give them a cell
  Trim trim;
  bool too_wide = false;  // the fit left too few digits to tell some points apart

  // Point = centre + scale × site. That leaves the optimal cells as they are (Meyron 2019), so the
  // solver gets a cloud the size of the target wherever the points lie. Trimming and other
  // costs rule that out.
  Vec<D> centre;
  double scale = 1;

  std::vector<Vec<D>> perturbations;  // a tiny one for each site, if sites can tie
  Values step;            // the Newton step that a solve which stopped early has left to the next
  int repeats = 0;        // the points that are equal to an earlier one
  std::vector<int> line;  // the sites in order, if they lie on or near one

  int size() const { return count(sites); }
  Vec<D> fitted(Vec<D> point) const { return (point - centre) / scale; }
  // The weight that gives the point of `site` the same cell, up to one constant for all.
  double unfitted_weight(const Site<D>& site) const {
    return scale *
           (2 * dot(centre, site.position) + (scale - 1) * norm2(site.position) + site.weight.high);
  }
};

template <int D>
class Target;

// For transport: leaves out points without mass, perturbs those that can tie, and fits the cloud to
// the target.
template <int D>
Cloud<D> cloud_to_transport(const Target<D>& target, Trim trim, std::vector<Vec<D>> points,
                            const Values& masses, ThreadPool& pool);

// For given weights: leaves out points too far away to own any of the box.
template <int D>
Cloud<D> cloud_with_weights(const Box<D>& box, const std::vector<Vec<D>>& points,
                            const Values& weights, ThreadPool& pool);

}  // namespace sdot
