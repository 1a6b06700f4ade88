// The moments of a target on cells and facets, from which the value and its derivatives are made.
#pragma once

#include "base/buffer.h"
#include "base/vec.h"

namespace sdot {

template <int D>
struct Moments {
  double mass = 0;
  Vec<D> first;  // ∫ x ρ
  // With balls, ∫ |x|² ρ. Without, the target knows the sum of that over all cells, so as a rule
  // this is only what a periodic cell adds by reaching out of the box.
  double second = 0;

  // Those of the same mass, moved by a vector.
  Moments shifted(Vec<D> by) const {
    return {mass, first + mass * by, second + dot(by, 2 * first + mass * by)};
  }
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

template <int D>
struct Integrals {
  std::vector<Moments<D>> cells;  // exactly zero where a mass is within rounding of it
  // One that misses the target may be there, with no measure. A curved one may come in parts.
  Buffer<Facet<D>> facets;
  Buffer<Spreads<D>> spreads{};    // for each facet, if they came at little cost
  double rounding = 0;             // in the sum of the masses, where facets are only approximated
  bool has_whole_seconds = false;  // even without balls
};

// The integrals of the cost from each cell to its point.
template <int D>
struct CellCosts {
  double total = 0;
  // Means over each cell: of half the cost's gradient in the point, and of F′.
  std::vector<Vec<D>> levers;
  Values slopes;
};

// A change in the power of a site. It is a · move + (x − b) · tilt, where a is the gradient of the
// cost in the site, less its mean over the cell, and b is the barycenter.
template <int D>
struct Motion {
  Vec<D> move, tilt;

  void add(double share, const Motion& b) { move += share * b.move, tilt += share * b.tilt; }
  friend double dot(const Motion& a, const Motion& b) {
    return dot(a.move, b.move) + dot(a.tilt, b.tilt);
  }
};

// What the Hessian needs of the cost. Pairs are for the sites i and j of a facet.
template <int D>
class Curvature {
 public:
  using Pair = std::array<Motion<D>, 2>;

  virtual ~Curvature() = default;

  // The means of a and x − b under μ.
  virtual Pair arms(int facet) const = 0;
  // Their covariance with δp_i − δp_j.
  virtual Pair covariances(int facet, const Motion<D>& of_i, const Motion<D>& of_j) const = 0;
  // ∫ ρ times the Hessian of the cost over a cell, applied to a move.
  virtual Vec<D> within(int cell, Vec<D> move) const = 0;

  Buffer<Facet<D>> facets;
};

}  // namespace sdot
