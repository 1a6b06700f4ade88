// Laplacian solves to rounding, for Hessian products. Any number of threads may share one.
#pragma once

#include <mutex>

#include "linear/multigrid.h"

namespace sdot {

class ExactSolver {
 public:
  explicit ExactSolver(Laplacian graph) : graph_(std::move(graph)), pieces_(pieces_of(graph_)) {}

  // For a b that sums to zero over each piece. On each, x is found up to a constant.
  void solve(const Values& b, Values& x, Team& team) const;
  const std::vector<int>& pieces() const { return pieces_; }

 private:
  bool iterate(const Values& b, Values& x, Team& team) const;

  const Laplacian graph_;
  const std::vector<int> pieces_;
  mutable std::once_flag factored_;
  mutable std::optional<Factor> factor_;
};

}  // namespace sdot
