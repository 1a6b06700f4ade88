// The moments of a target on cells and facets, from which the value and its derivatives are made.
#pragma once

#include "base/buffer.h"
#include "base/vec.h"

namespace sdot {

template <int D>
struct Moments {
  double mass = 0;
  Vec<D> first;  // ∫ x ρ
  // With balls, ∫ |x|² ρ. Without, the target knows the sum of that over all cells, and this is
  // only what a periodic cell adds by reaching out of the box.
  double second = 0;

  Moments& operator+=(const Moments& b) {
    return *this = {mass + b.mass, first + b.first, second + b.second};
  }
  friend Moments operator*(double s, const Moments& a) {
    return {s * a.mass, s * a.first, s * a.second};
  }
};

// Where cells i and j meet, under dμ = ρ dσ / (2 |z_i − z_j|), in the frame of i. On the boundary
// of a ball, j is the number of sites, and x takes the place of z_j.
template <int D>
struct Facet {
  int i, j;
  Vec<D> offset;  // from site j to the periodic copy of it that is i's neighbour
  Vec<D> centroid;
  double jacobian;          // ∫ dμ: the rate at which cell i takes mass from j as its weight rises
  double uniform_jacobian;  // the same, were the density uniform
};

// The covariance of μ on a facet is the sum of their outer squares.
template <int D>
using Spreads = std::array<Vec<D>, D == 2 ? 1 : 3>;

// For a cost c that is not quadratic, and so does not follow from the moments.
struct CostMoments {
  double cost = 0;       // ∫ c ρ
  Vec3 pull;             // its gradient in the site
  double stiffness = 0;  // ∫ 2 F′ ρ, which is twice the mass for the quadratic cost
};

// With a the gradient of the cost in the site, the moments of (a_i, a_i − a_j) under μ over its
// mass.
struct FacetSlopes {
  using Pair = std::array<double, 6>;

  Pair means;
  std::array<Pair, 6> covariance;
};

// What the Hessian of such a cost needs.
struct CostCurvatures {
  std::vector<std::array<Vec3, 3>> cells;  // ∫ ρ times the Hessian of the cost
  Buffer<Facet<3>> facets;                 // one pair of sites may have several
  std::vector<FacetSlopes> slopes;         // for each of those
};

template <int D>
struct Integrals {
  std::vector<Moments<D>> cells;  // exactly zero where a mass is within rounding of it
  Buffer<Facet<D>> facets;        // one that misses the target may be there, with no measure
  // For each facet. Only Hessians need them, so a target may leave them for later.
  Buffer<Spreads<D>> spreads{};
  std::vector<CostMoments> costs{};
  double rounding = 0;  // in the sum of the masses, where facets are only approximated
};

}  // namespace sdot
