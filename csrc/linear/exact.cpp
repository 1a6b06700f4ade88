#include "linear/exact.h"

#include <utility>

#include "base/threads.h"

namespace sdot {
namespace {

constexpr int small_size = 3000;      // any factor is quick
constexpr int quick_size = 20'000;    // a planar one takes a few hundredths of a second
constexpr int solves_per_factor = 4;  // that cost about as much as making it
constexpr int planar_degree = 9;      // a planar graph has under six, and cells in a solid fifteen
// Iterative refinement aims at the first residual, and is as good as a factor at the second.
constexpr double aimed_residual = 1e-12, accepted_residual = 1e-10;
constexpr int max_refinements = 8;

}  // namespace

// A large factor is slow to make, on one thread, and quick to use. So the first solves iterate,
// until they have cost about as much. Cells in a solid have a factor that fills in, and takes time
// n².
void ExactSolver::solve(const Values& b, Values& x, ThreadPool& pool) const {
  const int size = graph_->size();
  const bool fills_in = size > small_size && graph_->starts.back() > planar_degree * size;
  const bool is_early = size > quick_size && solves_++ < solves_per_factor;
  if ((fills_in || is_early) && iterate(b, x, pool)) return;
  factor(pool).solve(b, x);
}

// Eigen cannot be interrupted, so it works on a thread that the caller can leave behind.
// If that thread fails, the caller tries itself, and so gets the error.
const Factor& ExactSolver::factor(ThreadPool& pool) const {
  const auto make = [graph = graph_, state = factoring_]() -> const Factor& {
    return state->factor.get([&] { return Factor(*graph); });
  };
  const auto in_background = [make, state = factoring_] {
    try {
      make();
    } catch (const std::exception&) {
    }
    state->is_done = true;
  };
  if (graph_->size() <= small_size || factoring_->is_done) return make();
  if (factoring_->process.exchange(getpid()) != getpid() && !start_thread(in_background))
    factoring_->is_done = true;
  for (; !factoring_->is_done; pool.check())
    std::this_thread::sleep_for(std::chrono::microseconds(200));
  return make();
}

std::unique_ptr<Multigrid> ExactSolver::take_multigrid(ThreadPool& pool) const {
  if (auto spare = spare_.exchange(nullptr)) return spare;
  const Laplacian& graph = *graph_;
  const int size = graph.size();
  auto multigrid = std::make_unique<Multigrid>();
  std::vector<GraphEdge> edges;  // to connect the components; nothing flows through them
  const double weight = graph.weights.empty() ? 1 : graph.weights[0];
  for (int i = 0; i < size; ++i)
    if (components_[i] == i && i != components_[0]) edges.push_back({i, components_[0], weight});
  multigrid->matrix() = graph;
  multigrid->matrix().add(edges, pool);
  multigrid->coarsen(pool);
  return multigrid;
}

// Returns whether that came as close as a factor would.
bool ExactSolver::iterate(const Values& b, Values& x, ThreadPool& pool) const {
  const int size = graph_->size();
  auto multigrid = take_multigrid(pool);
  const auto typical = [&](const Values& values) {
    return std::sqrt(pool.sum(size, [&](int i) { return square(values[i]); }) / size);
  };
  double error = typical(b), before = infinity;
  const double accuracy = aimed_residual * error, accepted = accepted_residual * error;
  Values residual = b, step;
  x.assign(size, 0);
  for (int round = 0; round < max_refinements && error > accuracy && error < before / 2; ++round) {
    multigrid->solve(residual, Values(size, 1), accuracy / 2, step, pool);
    pool.for_each(size, [&](int i) { x[i] += step[i]; });
    pool.for_each(size, [&](int i) { residual[i] = b[i] - graph_->row_times(i, x); });
    before = std::exchange(error, typical(residual));
  }
  spare_.exchange(std::move(multigrid));
  return error <= accepted && error < infinity;
}

}  // namespace sdot
