// How far some cells are from the optimal ones, without a further diagram.
//
// With the residual r and the Jacobian J, the dual objective lies below its maximum by about
// rᵀ J⁻¹ r / 2, which is half the squared Newton decrement (Boyd and Vandenberghe 2004, 9.5). That
// is the cost of the flow through the facets that gives each cell its mass.
//
// We depart from this because the target may have gaps, over which J is singular. Mass may
// therefore also go from a cell to another point directly. That costs the difference of their mean
// powers over the cell, which is linear in the flow. So a piece of the target that holds the wrong
// mass counts with what it costs to carry that mass away.
#pragma once

#include "solve/target.h"

namespace sdot {

template <int D>
struct Decrement {
  // No cell may be empty, unless its site is at the upper bound of partial transport.
  Decrement(const Target<D>& target, const Cloud<D>& cloud, const Solved<D>& solved,
            ThreadPool& pool);

  Values rises;    // of the weights, in Newton's step
  double gap = 0;  // in the dual objective, for the sites as they are fitted
  // Σ |flow| × the squared change in the lever, over the flows that go much further than to a
  // neighbour.
  double leaps = 0;
  // For each cell after the flow, its mass, and as `first` what the mass that has moved adds to
  // the mass times the present lever.
  std::vector<Moments<D>> cells;
};

}  // namespace sdot
