// Damped Newton on the weights, until each cell holds its mass.
#pragma once

#include "repair.h"

namespace sdot {

struct Tolerance {
  double relative;
  bool allows_rounding;  // a cell may also be off by the rounding error in its mass
};

enum class Status { converged, rounding, stalled, iterations };

struct Report {
  Status status = Status::converged;
  int iterations = 0, diagrams = 0;
  double mass_error = 0;
  bool warm = false;
};

struct Effort {
  int iterations;  // the limit on `Report::iterations`
  double start;    // raises per site that reviving the starting diagram may take
  double share;    // of its mass, that a revived cell may ask for
};

// Starts from the weights in `diagram`. Unless the start could not be revived, in which case it
// returns false, it leaves the diagram regular and at the best weights found.
bool solve_weights(const Density& density, Diagram& diagram, const Values& masses,
                   Tolerance tolerance, Effort effort, Report& report, Team& team);

}  // namespace sdot
