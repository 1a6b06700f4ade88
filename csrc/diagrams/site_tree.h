// Finds the sites that can clip a polyhedron, however their weights vary.
//
// Sites come in the order of the k-d tree, and runs of 8, 64, … of them are the nodes. Over a
// node, |z|² − w is bounded from below by a paraboloid, which bounds the power of all its sites at
// any place. That bound is concave in the place, so it holds over a polyhedron if it does at the
// vertices.
#pragma once

#include "base/site.h"
#include "base/thread_pool.h"
#include "diagrams/copies.h"
#include "diagrams/polyhedron.h"
#include "diagrams/power_difference.h"

namespace sdot {

// Rounding moves a facet in proportion to how far out its sites are. Beyond so many box sizes,
// which only a cloud that cannot be rescaled reaches, the facet is placed with twice the digits.
inline constexpr double far_out = 100;

// The power of b less that of a. Swapping them changes its sign and no other bit.
inline Polyhedron<3>::Plane bisector(const Site3& a, const Site3& b) {
  const Vec3 normal = a.position - b.position, sum = a.position + b.position;
  return {{2 * normal.x, 2 * normal.y, 2 * normal.z},
          max_norm(sum) > far_out ? PowerDifference(a, b).precisely({})
                                  : -dot(normal, sum) - (b.weight - a.weight)};
}

class SiteTree {
 public:
  static constexpr int bits = 3, width = 1 << bits;

  // Four sites, or the first sites of four nodes. Powers are measured from these, for the digits.
  struct Anchors {
    std::array<Four, 3> position;
    Four high, low;  // of the weight
  };
  // At x and t from the anchor, a site's power exceeds the anchor's by at least
  // floor + (slope − 2 x)·t + curvature |t|².
  struct Nodes : Anchors {
    std::array<Four, 3> from, to, slope;  // t lies between the first two
    Four floor, curvature, pull;          // the last is −1 / (2 curvature)
  };

  void fit(const std::vector<Site3>& sites, ThreadPool& pool);
  // For a site whose weight has gone up.
  void raise(int i, const Site3& site);

  // Clips `shape`, which must lie within ±2, down to where `site` beats all copies of all others
  // but `self`. Those `known` are tried first, and unless they are `complete`, others that clip it
  // join them. Beyond `radius` from the site, the shape may stay too large.
  void clip(const Site3* sites, const Copies&, const Site3& site, double radius, int self,
            std::vector<int>& known, bool complete, Polyhedron<3>& shape) const;

 private:
  class Clipper;
  void fit_node(const std::vector<Site3>& sites, int level, int node);

  int size_ = 0;
  double heaviest_ = 0;  // of the weights
  std::vector<Anchors> leaves_;
  std::vector<std::vector<Nodes>> levels_;  // from the lowest up
};

}  // namespace sdot
