// Approximate Laplacian solves in linear time, for the Newton steps.
//
// Conjugate gradients, preconditioned by aggregation multigrid with Notay's K-cycle. The coarsest
// level, which is all of a small problem, is factored.
#pragma once

#include <deque>
#include <optional>

#include "linear/groups.h"
#include "linear/slices.h"
#include "linear/small_factor.h"

namespace sdot {

class Multigrid {
 public:
  Multigrid() : levels_(1) {}

  // Fill this with a connected graph, coarsen, then solve. Its memory serves again and again.
  Laplacian& matrix() { return levels_.front().graph; }
  void coarsen(Team& team);
  // Instead of `coarsen`, for a matrix much like the last: keeps the coarse levels.
  void refresh(Team& team);

  // Solves L x = b until the residual, measured in `units`, has a root mean square of `accuracy`.
  // Whatever b sums to is first spread over the nodes in proportion to `units`.
  void solve(const Values& b, const Values& units, double accuracy, Values& x, Team& team);

 private:
  using Vector = Buffer<double>;  // in the order of a level's slots

  struct Level {
    Laplacian graph;
    Slices slices;
    Groups groups;
    Buffer<int> parents;  // each slot's slot on the next level
    Vector b, x, smoothed, first, product;
  };

  void lay_out(int depth, Team& team);
  void link(int depth, Team& team);
  void solve_coarsest(const Vector& b, Vector& x);
  void cycle(int depth, const Vector& b, Vector& x, Team& team);
  void solve_level(int depth, Team& team);

  std::deque<Level> levels_;
  int coarsest_ = 0;
  SmallFactor small_factor_;
  std::optional<Factor> factor_;  // if coarsening stalls at a large graph
  Values coarsest_b_, coarsest_x_;
  Vector inverse_units_, direction_;
};

}  // namespace sdot
