// Starting weights: from a coarser problem, or from the last solution.
#pragma once

#include "solve/newton.h"

namespace sdot {

struct SolveOptions {
  Tolerance tolerance;
  int max_iterations;
};

// One transport problem, and the two ways to solve it.
template <int D>
struct Problem {
  const Target<D>& target;
  const Cloud<D>& cloud;
  SolveOptions options;
  Report& report;
  Team& team;

  // Solves for the cloud thinned by 4, 16, … and carries each answer up to the next level.
  Solved<D> solve_cold() const;

  // Starts from the solution for an earlier position of the same points. Returns nothing if that
  // is too far off to be of use.
  std::optional<Solved<D>> solve_warm(const Cloud<D>& earlier,
                                      const Buffer<Border<D>>& borders) const;
};

}  // namespace sdot
