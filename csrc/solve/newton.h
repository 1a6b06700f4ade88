// The damped Newton method of Kitagawa, Mérigot and Thibert (2019), on the weights.
//
// It departs from theirs so as to converge where the density has gaps: the Jacobian is regularised
// (damping.h), empty cells are revived (revival.h), and a step may also be accepted for raising the
// dual objective. Linear systems are solved inexactly, as by Eisenstat and Walker (1996).
#pragma once

#include "solve/dual.h"

namespace sdot {

// When to give up.
struct Effort {
  int iterations;                                  // the limit on `Report::iterations`
  int patience = std::numeric_limits<int>::max();  // steps for a large error to halve
  // For a start that has a fallback, what reviving its cells may take.
  std::optional<Budget> start_budget{};
};

// Ends a solve before its masses meet their tolerance.
struct EarlyStop {
  double mass_error = infinity;  // the most that it allows
  // Of the last integrals: their error over what is allowed. It goes with the square of the
  // masses'.
  std::function<double()> excess;
};

// Returns false if the start could not be revived. Otherwise it leaves the best weights found and
// their integrals, which `integrate` makes; it returns their masses. Those masses alone decide what
// the report says, since the value and the gradient are made from the same integrals.
bool run_newton(DualProblem& problem, Tolerance tolerance, Effort effort,
                const std::function<Values()>& integrate, const EarlyStop& early, Report& report);

}  // namespace sdot
