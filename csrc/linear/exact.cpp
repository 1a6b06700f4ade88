#include "linear/exact.h"

#include <utility>

namespace sdot {

namespace {

constexpr int small_size = 3000;    // any factor is quick
constexpr int quick_size = 20'000;  // a planar one takes a few hundredths of a second
constexpr int solves_per_factor = 4;

}  // namespace

// A large factor is slow to make, on one thread, and quick to use. So the first solves iterate,
// until they have cost about as much. Cells in a solid have some fifteen neighbours, not six, and
// their factor takes time n².
void ExactSolver::solve(const Values& b, Values& x, Team& team) const {
  const int size = graph_->size();
  const bool fills_in = size > small_size && graph_->starts.back() > 9 * size;
  const bool is_early = size > quick_size && solves_++ < solves_per_factor;
  if ((fills_in || is_early) && iterate(b, x, team)) return;
  factor(team).solve(b, x);
}

// Eigen cannot be interrupted, so it works on a thread that the caller can leave behind.
const Factor& ExactSolver::factor(Team& team) const {
  std::unique_lock lock(mutex_);
  if (!factor_.valid()) {
    std::packaged_task<std::unique_ptr<Factor>()> make(
        [graph = graph_] { return std::make_unique<Factor>(*graph); });
    const auto made = make.get_future().share();
    if (graph_->size() > small_size)
      std::thread(std::move(make)).detach();
    else
      make();
    factor_ = made;
  }
  const auto made = factor_;
  lock.unlock();
  while (made.wait_for(std::chrono::milliseconds(20)) != std::future_status::ready) team.check();
  return *made.get();
}

std::unique_ptr<Multigrid> ExactSolver::take_multigrid(Team& team) const {
  if (std::lock_guard lock(mutex_); spare_) return std::move(spare_);
  const Laplacian& graph = *graph_;
  const int size = graph.size();
  auto multigrid = std::make_unique<Multigrid>();
  std::vector<GraphEdge> edges;  // links between the pieces, through which nothing flows
  const double weight = graph.weights.empty() ? 1 : graph.weights[0];
  for (int i = 0; i < size; ++i)
    if (pieces_[i] == i && i != pieces_[0]) edges.push_back({i, pieces_[0], weight});
  if (edges.empty()) {
    multigrid->matrix() = graph;
  } else {
    for (int i = 0; i < size; ++i)
      for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k)
        if (graph.neighbours[k] < i) edges.push_back({i, graph.neighbours[k], graph.weights[k]});
    multigrid->matrix() = laplacian_of(size, edges);
  }
  multigrid->coarsen(team);
  return multigrid;
}

// Returns whether that came as close as a factor would.
bool ExactSolver::iterate(const Values& b, Values& x, Team& team) const {
  const int size = graph_->size();
  auto multigrid = take_multigrid(team);
  const auto typical = [&](const Values& values) {
    return std::sqrt(team.sum(size, [&](int i) { return square(values[i]); }) / size);
  };
  double error = typical(b), before = infinity;
  const double accuracy = 1e-12 * error;
  Values residual = b, step;
  x.assign(size, 0);
  for (int round = 0; round < 8 && error > accuracy && error < before / 2; ++round) {
    multigrid->solve(residual, Values(size, 1), accuracy / 2, step, team);
    team.for_each(size, [&](int i) { x[i] += step[i]; });
    team.for_each(size, [&](int i) { residual[i] = b[i] - graph_->row_times(i, x); });
    before = std::exchange(error, typical(residual));
  }
  std::lock_guard lock(mutex_);
  spare_ = std::move(multigrid);
  return error <= 100 * accuracy && error < infinity;
}

}  // namespace sdot
