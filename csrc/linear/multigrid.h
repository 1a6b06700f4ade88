// Approximate Laplacian solves in linear time, for the Newton steps.
//
// Conjugate gradients, preconditioned by aggregation multigrid with Notay's K-cycle. The coarsest
// level, which is all of a small problem, is factored.
#pragma once

#include <deque>
#include <optional>

#include "base/team.h"
#include "linear/laplacian.h"

namespace sdot {

class Multigrid {
 public:
  explicit Multigrid(Team& team) : team_(team), levels_(1) {}

  // Fill this with a connected graph, coarsen, then solve. Its memory serves again and again.
  Laplacian& matrix() { return levels_.front().graph; }
  void coarsen();
  // Instead of `coarsen`, for a matrix much like the last: keeps the coarse levels.
  void refresh();

  // Solves L x = b until the residual, measured in `units`, has a root mean square of `accuracy`.
  // Whatever b sums to is first spread over the nodes in proportion to `units`.
  void solve(const Values& b, const Values& units, double accuracy, Values& x);

 private:
  struct Level {
    Laplacian graph;
    Values inverse_diagonal;
    std::vector<int> groups;                  // each node's node on the next level
    std::vector<int> members, member_starts;  // and the reverse
    Values b, x, first, product;
  };

  void invert_diagonal(Level& level);
  void group(Level& level);
  void merge(const Level& level, Laplacian& coarse);
  void cycle(int depth, const Values& b, Values& x);
  void solve_level(int depth);

  Team& team_;
  std::deque<Level> levels_;
  int coarsest_ = 0;
  std::optional<Factor> factor_;
  Values residual_, correction_, direction_, product_;
};

}  // namespace sdot
