// Starting weights: from a coarser problem, or from the last solution.
#pragma once

#include "solve/newton.h"

namespace sdot {

struct SolveOptions {
  Tolerance tolerance;
  int max_iterations;
  Trim trim{};
};

// One transport problem, and the two ways to solve it.
template <int D>
struct Problem {
  const Target<D>& target;
  const Cloud<D>& cloud;
  SolveOptions options;
  Report& report;
  Team& team;

  Solved<D> solve_cold() const;

  // Starts from the solution for an earlier position of the same points. Returns nothing if that
  // is too far off to be of use.
  std::optional<Solved<D>> solve_warm(const Cloud<D>& earlier, const Solved<D>& before) const;

  // Solves for the cloud thinned by 4, 16, … and carries each answer up to the next level. It
  // returns nothing once the error has not halved within `patience` steps.
  std::optional<Solved<D>> solve_coarse_to_fine(std::optional<int> patience = {}) const;
  Solved<D> solve_shaken() const;
  std::optional<Solved<D>> solve_on_line() const;

  // The cloud's sites, with weights that keep the borders of an earlier one in place. Unless the
  // move is known to be long, it is empty if too many of those have turned round. Earlier site k is
  // site now[k].
  enum class Move { unknown, known_long };
  std::vector<Site<D>> predict(const Cloud<D>& earlier, const Integrals<D>& integrals,
                               const std::vector<int>& now, Move move) const;
};

}  // namespace sdot
