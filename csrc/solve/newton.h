// Damped Newton on the weights, until each cell holds its mass.
#pragma once

#include <optional>
#include <stdexcept>

#include "solve/cells.h"

namespace sdot {

struct Tolerance {
  double relative;
  bool allows_rounding;  // a cell may also be off by the rounding error in its mass
};

enum class Status { converged, rounding, stalled, iterations, too_wide };

struct Report {
  Status status = Status::converged;
  int iterations = 0, diagrams = 0;
  double mass_error = 0;
  bool warm = false;
};

struct NoDiagram : std::runtime_error {
  NoDiagram() : runtime_error("found no diagram in which every point has a cell") {}
};

struct Effort {
  int iterations;  // the limit on `Report::iterations`
  double revival;  // raises per site that giving every starting cell some mass may take
  double claim;    // the share of its mass that a cell may ask for then
  int patience = std::numeric_limits<int>::max();  // steps that may pass before the error halves
};

template <int D>
struct Solved {
  std::unique_ptr<Cells<D>> cells;
  Integrals<D> integrals;
};

// Returns the best weights found, and says in the report whether they are good enough. Returns
// nothing if the start could not be revived.
template <int D>
std::optional<Solved<D>> solve_weights(std::unique_ptr<Cells<D>> start, const Values& masses,
                                       Trim trim, Tolerance tolerance, Effort effort,
                                       Report& report, Team& team);

}  // namespace sdot
