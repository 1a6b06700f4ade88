// Starting weights: from a coarser problem, or from the last solution.
#pragma once

#include <optional>
#include <stdexcept>

#include "cloud.h"
#include "solver.h"

namespace sdot {

struct NoStart : std::runtime_error {
  NoStart() : runtime_error("found no starting diagram in which every point has a cell") {}
};

// Solves for the cloud thinned by 4, 16, … and carries each answer up to the next level.
Diagram solve_coarse_to_fine(const Density& density, const Cloud& cloud, Tolerance tolerance,
                             int max_iterations, Report& report, Team& team);

// Starts from the solution for an earlier position of the same points. Returns nothing if that is
// too far off to be of use.
std::optional<Diagram> solve_warm(const Density& density, const Cloud& cloud, const Cloud& earlier,
                                  const std::vector<Border>& borders, Tolerance tolerance,
                                  int max_iterations, Report& report, Team& team);

}  // namespace sdot
