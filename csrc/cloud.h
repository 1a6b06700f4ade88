// The caller's points, made into sites that a diagram can take.
#pragma once

#include "density.h"
#include "laplacian.h"

namespace sdot {

// Masses below this share of the total cannot be resolved, and count as zero.
inline constexpr double negligible_mass = 1e-13;

// Sites come in spatial order: each aligned run of 4^k of them is a compact patch.
struct Cloud {
  std::vector<Site> sites;
  std::vector<int> sources;  // the point that each site stands for
  Values masses;             // summing to one; empty where the weights are given
  double reach = 0;          // the largest coordinate

  // Point = centre + scale × site. That leaves the optimal cells as they are, so the solver gets
  // a cloud the size of the density wherever the points lie.
  Vec centre;
  double scale = 1;

  int size() const { return count(sites); }
  Vec fitted(Vec point) const { return (point - centre) / scale; }
  // The weight that gives the point of `site` the same cell, up to one constant for all.
  double unfitted_weight(const Site& site) const {
    return scale *
           (2 * dot(centre, site.position) + (scale - 1) * norm2(site.position) + site.weight.high);
  }
};

// Moves a point of the box frame into one period, along periodic axes.
Vec wrap(const Box& box, Vec point);

// For transport: leaves out points without mass, parts equal ones, and fits the rest.
Cloud cloud_to_transport(const Density& density, const std::vector<Vec>& points,
                         const Values& masses, Team& team);

// For given weights: leaves out points too far away to own any of the box.
Cloud cloud_with_weights(const Box& box, const std::vector<Vec>& points, const Values& weights,
                         Team& team);

}  // namespace sdot
