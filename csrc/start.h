// Starting weights: from a coarser problem, or from the last solution.
#pragma once

#include "cloud.h"
#include "solver.h"

namespace sdot {

// Solves for the cloud thinned by 4, 16, … and carries each answer up to the next level.
Tessellation solve_coarse_to_fine(const Density& density, const Cloud& cloud, Tolerance tolerance,
                                  int max_iterations, Report& report, Team& team);

// Starts from the solution for an earlier position of the same points. Returns nothing if that is
// too far off to be of use.
std::optional<Tessellation> solve_warm(const Density& density, const Cloud& cloud,
                                       const Cloud& earlier, const Buffer<Border>& borders,
                                       Tolerance tolerance, int max_iterations, Report& report,
                                       Team& team);

}  // namespace sdot
