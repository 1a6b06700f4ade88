#include "linear/exact.h"

namespace sdot {

// Cells in a solid have some fifteen neighbours, not six, and their factor takes time n².
void ExactSolver::solve(const Values& b, Values& x, Team& team) const {
  const bool fills_in = graph_.size() > 3000 && graph_.starts.back() > 9 * graph_.size();
  if (fills_in && iterate(b, x, team)) return;
  std::call_once(factored_, [&] { factor_.emplace(graph_); });
  factor_->solve(b, x);
}

// Returns whether that came as close as a factor would.
bool ExactSolver::iterate(const Values& b, Values& x, Team& team) const {
  const int size = graph_.size();
  Multigrid multigrid;
  std::vector<GraphEdge> edges;  // links between the pieces, through which nothing flows
  for (int i = 0; i < size; ++i)
    if (pieces_[i] == i && i != pieces_[0]) edges.push_back({i, pieces_[0], graph_.weights[0]});
  if (edges.empty()) {
    multigrid.matrix() = graph_;
  } else {
    for (int i = 0; i < size; ++i)
      for (int k = graph_.starts[i]; k < graph_.starts[i + 1]; ++k)
        if (graph_.neighbours[k] < i) edges.push_back({i, graph_.neighbours[k], graph_.weights[k]});
    multigrid.matrix() = laplacian_of(size, edges);
  }
  multigrid.coarsen(team);
  const auto typical = [&](const Values& values) {
    return std::sqrt(team.sum(size, [&](int i) { return square(values[i]); }) / size);
  };
  const double accuracy = 1e-12 * typical(b);
  Values residual = b, step;
  x.assign(size, 0);
  for (int round = 0; round < 8 && !(typical(residual) <= accuracy); ++round) {
    multigrid.solve(residual, Values(size, 1), accuracy / 2, step, team);
    team.for_each(size, [&](int i) { x[i] += step[i]; });
    team.for_each(size, [&](int i) { residual[i] = b[i] - graph_.row_times(i, x); });
  }
  return typical(residual) <= 100 * accuracy;
}

}  // namespace sdot
