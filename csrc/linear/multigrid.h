// Approximate Laplacian solves in linear time, for the Newton steps.
//
// Conjugate gradients, preconditioned by aggregation multigrid with the K-cycle of Notay (2010).
// The coarsest level, which is all of a small problem, is factored. A factorisation of the whole
// would grow faster than n, and use one thread.
#pragma once

#include <deque>
#include <optional>

#include "linear/aggregates.h"
#include "linear/eigen.h"
#include "linear/sliced_matrix.h"
#include "linear/small_factor.h"

namespace sdot {

class Multigrid {
 public:
  Multigrid() : levels_(1) {}

  // Fill this with a connected graph, coarsen, then solve. Its memory serves again and again.
  Laplacian& matrix() { return levels_.front().graph; }
  void coarsen(ThreadPool& pool);
  // Instead of `coarsen`, for a matrix much like the last: keeps the coarse levels.
  void refresh(ThreadPool& pool);
  // Frees all but the matrix. One of those two must follow before the next solve.
  void release();

  // Solves L x = b until the residual, measured in `units`, has a root mean square of `accuracy`.
  // Whatever b sums to is first spread over the nodes in proportion to `units`.
  void solve(const Values& b, const Values& units, double accuracy, Values& x, ThreadPool& pool);

 private:
  using Vector = Buffer<double>;  // in the order of a level's slots

  struct Level {
    Laplacian graph;
    SlicedMatrix rows;
    Aggregates aggregates;
    Buffer<int> parents;  // each slot's slot on the next level
    Vector b, x, smoothed, first, product;
  };

  void lay_out(int depth, ThreadPool& pool);
  void connect(int depth, ThreadPool& pool);
  void solve_coarsest(const Vector& b, Vector& x);
  void cycle(int depth, const Vector& b, Vector& x, ThreadPool& pool);
  void solve_level(int depth, ThreadPool& pool);

  std::deque<Level> levels_;
  int coarsest_ = 0;
  SmallFactor small_factor_;
  std::optional<Factor> factor_;  // if coarsening stalls at a large graph
  Values coarsest_b_, coarsest_x_;
  Vector inverse_units_, direction_;
};

}  // namespace sdot
