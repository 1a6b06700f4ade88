// The caller's points, made into sites that a diagram can take.
#pragma once

#include "base/box.h"
#include "base/site.h"
#include "base/team.h"

namespace sdot {

// Masses below this share of the total cannot be resolved, and count as zero.
inline constexpr double negligible_mass = 1e-13;

// The shares of mass that may be left out.
struct Trim {
  double points = 0, target = 0;

  bool any() const { return points || target; }
  double capacity() const {
    return (1 - target) / (1 - points);
  }  // of the target, for a unit of mass
};

// Sites come in spatial order: each aligned run of 4^k of them is a compact patch.
template <int D>
struct Cloud {
  std::vector<Site<D>> sites;
  std::vector<int> sources;  // the point that each site stands for
  Values masses;             // summing to one; empty where the weights are given
  double reach = 0;          // the largest coordinate

  Trim trim;
  bool too_wide = false;  // the fit left too few digits to tell some points apart

  // Point = centre + scale × site. That leaves the optimal cells as they are, so the solver gets
  // a cloud the size of the target wherever the points lie. Trimming rules that out.
  Vec<D> centre;
  double scale = 1;

  std::vector<Vec<D>> shakes;  // how far each site may be shaken, if sites can tie
  std::vector<int> line;       // the sites in order, if they lie on one

  int size() const { return count(sites); }
  Vec<D> fitted(Vec<D> point) const { return (point - centre) / scale; }
  // The weight that gives the point of `site` the same cell, up to one constant for all.
  double unfitted_weight(const Site<D>& site) const {
    return scale *
           (2 * dot(centre, site.position) + (scale - 1) * norm2(site.position) + site.weight.high);
  }
};

// For transport: leaves out points without mass, parts equal ones, and fits the rest to a
// target of the given radius. Over a flat face or a segment, points with the same projection tie
// as equal ones do. So for a thin target all are shaken a little, along the first `thin_in` axes.
// A line of points is turned a little instead, and stays one.
template <int D>
Cloud<D> cloud_to_transport(const Box<D>& box, double radius, int thin_in, Trim trim,
                            const std::vector<Vec<D>>& points, const Values& masses, Team& team);

// Orders some of the points so that each is close to the last.
template <int D>
void sort_spatially(const std::vector<Vec<D>>& points, std::vector<int>& chosen, Team& team);

// For given weights: leaves out points too far away to own any of the box.
template <int D>
Cloud<D> cloud_with_weights(const Box<D>& box, const std::vector<Vec<D>>& points,
                            const Values& weights, Team& team);

}  // namespace sdot
