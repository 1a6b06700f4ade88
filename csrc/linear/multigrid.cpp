#include "linear/multigrid.h"

namespace sdot {
namespace {

constexpr int direct_size = 120;
constexpr int max_iterations = 60;
// An edge is strong for a node when it weighs at least this share of the node's heaviest.
constexpr double strong_share = 0.4;

}  // namespace

void Multigrid::invert_diagonal(Level& level) {
  const Laplacian& graph = level.graph;
  level.inverse_diagonal.resize(graph.size());
  team_.for_ranges(graph.size(), block_size, [&](int begin, int end) {
    for (int i = begin; i < end; ++i) {
      double diagonal = 0;
      // Counting edges between blocks twice keeps the blocks' independent sweeps convergent.
      for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k)
        diagonal +=
            graph.weights[k] * (graph.neighbours[k] >= begin && graph.neighbours[k] < end ? 1 : 2);
      level.inverse_diagonal[i] = diagonal > 0 ? 1 / diagonal : 0;
    }
  });
}

// Gathers nodes joined by strong edges into groups, each within one block.
void Multigrid::group(Level& level) {
  const Laplacian& graph = level.graph;
  const int size = graph.size();
  level.product.resize(size);
  level.groups.resize(size);
  level.members.resize(size);
  Values& threshold = level.product;
  std::vector<int> first_group(block_count(size) + 1);

  team_.for_ranges(size, block_size, [&](int begin, int end) {
    const auto in_block = [&](int j) { return j >= begin && j < end; };
    for (int i = begin; i < end; ++i) {
      double heaviest = 0;
      for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k)
        heaviest = std::max(heaviest, graph.weights[k]);
      threshold[i] = strong_share * heaviest;
      level.groups[i] = -1;
    }
    int groups = 0;
    for (int i = begin; i < end; ++i) {
      if (level.groups[i] >= 0) continue;
      for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k) {
        const int j = graph.neighbours[k];
        if (in_block(j) && level.groups[j] < 0 &&
            graph.weights[k] >= std::max(threshold[i], threshold[j]))
          level.groups[i] = level.groups[j] = groups;
      }
      groups += level.groups[i] >= 0;
    }
    for (int i = begin; i < end; ++i) {
      if (level.groups[i] >= 0) continue;
      double heaviest = threshold[i];
      for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k) {
        const int j = graph.neighbours[k];
        if (in_block(j) && level.groups[j] >= 0 && graph.weights[k] >= heaviest) {
          heaviest = graph.weights[k];
          level.groups[i] = level.groups[j];
        }
      }
      if (level.groups[i] < 0) level.groups[i] = groups++;
    }
    first_group[begin / block_size + 1] = groups;
  });

  std::partial_sum(first_group.begin(), first_group.end(), first_group.begin());
  auto& starts = level.member_starts;
  starts.assign(first_group.back() + 1, 0);
  starts.back() = size;
  team_.for_ranges(size, block_size, [&](int begin, int end) {
    const int first = first_group[begin / block_size], last = first_group[begin / block_size + 1];
    for (int i = begin; i < end; ++i) ++starts[level.groups[i] += first];
    for (int g = first, filled = begin; g < last; ++g) starts[g] = filled += starts[g];
    for (int i = end - 1; i >= begin; --i) level.members[--starts[level.groups[i]]] = i;
  });
}

// The graph of the groups: the weights between their members add up.
void Multigrid::merge(const Level& level, Laplacian& coarse) {
  constexpr int grain = block_size / 4;
  const Laplacian& graph = level.graph;
  const int size = count(level.member_starts) - 1;
  std::vector<Laplacian> parts(block_count(size, grain));
  coarse.starts.assign(size + 1, 0);
  team_.for_ranges(size, grain, [&](int begin, int end) {
    Buffer<int> neighbours;
    Buffer<double> weights;
    neighbours.reserve(7 * (end - begin));
    weights.reserve(7 * (end - begin));
    std::array<int, 1024> last_seen{};  // by the low bits of a group; a clash only splits an entry
    for (int g = begin; g < end; ++g) {
      const int row_start = count(neighbours);
      for (int m = level.member_starts[g]; m < level.member_starts[g + 1]; ++m) {
        const int i = level.members[m];
        for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k) {
          const int other = level.groups[graph.neighbours[k]];
          if (other == g) continue;
          int& slot = last_seen[other % last_seen.size()];
          if (slot >= row_start && slot < count(neighbours) && neighbours[slot] == other) {
            weights[slot] += graph.weights[k];
          } else {
            slot = count(neighbours);
            neighbours.push_back(other);
            weights.push_back(graph.weights[k]);
          }
        }
      }
      coarse.starts[g + 1] = count(neighbours) - row_start;
    }
    parts[begin / grain] = {{}, std::move(neighbours), std::move(weights)};
  });
  std::partial_sum(coarse.starts.begin(), coarse.starts.end(), coarse.starts.begin());
  coarse.neighbours.resize(coarse.starts.back());
  coarse.weights.resize(coarse.starts.back());
  team_.run(count(parts), [&](int k) {
    const int at = coarse.starts[k * grain];
    std::copy(parts[k].neighbours.begin(), parts[k].neighbours.end(),
              coarse.neighbours.begin() + at);
    std::copy(parts[k].weights.begin(), parts[k].weights.end(), coarse.weights.begin() + at);
  });
}

void Multigrid::coarsen() {
  for (coarsest_ = 0; levels_[coarsest_].graph.size() > direct_size; ++coarsest_) {
    Level& level = levels_[coarsest_];
    invert_diagonal(level);
    group(level);
    const int groups = count(level.member_starts) - 1;
    if (groups > 0.6 * level.graph.size()) break;  // further levels would cost more than they save
    if (count(levels_) == coarsest_ + 1) levels_.emplace_back();
    Level& coarse = levels_[coarsest_ + 1];
    merge(level, coarse.graph);
    for (Values* values : {&coarse.b, &coarse.x, &coarse.first, &coarse.product})
      values->resize(groups);
  }
  factor_.emplace(levels_[coarsest_].graph);
}

void Multigrid::refresh() {
  if (coarsest_ == 0) return coarsen();
  invert_diagonal(levels_.front());
}

// A Gauss–Seidel sweep, a correction from the next level, and the sweep in reverse.
void Multigrid::cycle(int depth, const Values& b, Values& x) {
  if (depth == coarsest_) return factor_->solve(b, x);
  const Level& level = levels_[depth];
  Level& coarse = levels_[depth + 1];
  const Laplacian& graph = level.graph;
  // A sweep reads other blocks' values as they were before it began.
  const auto relax = [&](int i, int begin, int end, auto before) {
    double residual = b[i];
    for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k) {
      const int j = graph.neighbours[k];
      residual -= graph.weights[k] * (x[i] - (j >= begin && j < end ? x[j] : before(j)));
    }
    x[i] += residual * level.inverse_diagonal[i];
  };
  team_.for_ranges(graph.size(), block_size, [&](int begin, int end) {
    std::fill(x.begin() + begin, x.begin() + end, 0.0);
    for (int i = begin; i < end; ++i) relax(i, begin, end, [](int) { return 0.0; });
  });
  team_.for_each(
      coarse.graph.size(),
      [&](int g) {
        double residual = 0;
        for (int m = level.member_starts[g]; m < level.member_starts[g + 1]; ++m)
          residual += b[level.members[m]] - graph.row_times(level.members[m], x);
        coarse.b[g] = residual;
      },
      block_size / 4);
  solve_level(depth + 1);
  Values& corrected = levels_[depth].product;
  team_.for_each(graph.size(), [&](int i) { corrected[i] = x[i] += coarse.x[level.groups[i]]; });
  team_.for_ranges(graph.size(), block_size, [&](int begin, int end) {
    for (int i = end - 1; i >= begin; --i)
      relax(i, begin, end, [&](int j) { return corrected[j]; });
  });
}

// Conjugate gradients on a coarse level, from its b to its x: one step or two, by turns. Two on
// every level cost half as much again and converge no sooner.
void Multigrid::solve_level(int depth) {
  Level& level = levels_[depth];
  if (depth == coarsest_) return cycle(depth, level.b, level.x);
  const int size = level.graph.size();
  cycle(depth, level.b, level.first);
  const auto [first_slope, first_curvature] = team_.sum(size, [&](int i) {
    level.product[i] = level.graph.row_times(i, level.first);
    return Vec2{level.first[i] * level.b[i], level.first[i] * level.product[i]};
  });
  if (!(first_curvature > 0)) return std::fill(level.x.begin(), level.x.end(), 0.0);
  const double first_step = first_slope / first_curvature;
  if (depth % 2 == 1)
    return team_.for_each(size, [&](int i) { level.x[i] = first_step * level.first[i]; });
  team_.for_each(size, [&](int i) { level.b[i] -= first_step * level.product[i]; });
  cycle(depth, level.b, level.x);
  const double slope = team_.sum(size, [&](int i) { return level.x[i] * level.b[i]; });
  const auto [overlap, curvature] = team_.sum(size, [&](int i) {
    return level.graph.row_times(i, level.x) * Vec2{level.first[i], level.x[i]};
  });
  const double shared = overlap / first_curvature, remaining = curvature - shared * overlap;
  const double step = remaining > 1e-9 * curvature ? slope / remaining : 0;
  const double first_share = first_step - step * shared;
  team_.for_each(size,
                 [&](int i) { level.x[i] = step * level.x[i] + first_share * level.first[i]; });
}

void Multigrid::solve(const Values& b, const Values& units, double accuracy, Values& x) {
  const Laplacian& graph = matrix();
  const int size = graph.size();
  for (Values* values : {&x, &residual_, &correction_, &direction_, &product_})
    values->resize(size);
  const Vec2 totals = team_.sum(size, [&](int i) { return Vec2{b[i], units[i]}; });
  team_.for_each(size, [&](int i) {
    residual_[i] = b[i] - totals.x / totals.y * units[i];
    x[i] = direction_[i] = product_[i] = 0;
  });
  double curvature = 1;
  for (int iteration = 0; iteration < max_iterations; ++iteration) {
    cycle(0, residual_, correction_);
    // The K-cycle is not linear, so each direction is made conjugate to the last explicitly.
    const double shared =
        team_.sum(size, [&](int i) { return correction_[i] * product_[i]; }) / curvature;
    team_.for_each(size, [&](int i) { direction_[i] = correction_[i] - shared * direction_[i]; });
    const Vec2 along = team_.sum(size, [&](int i) {
      product_[i] = graph.row_times(i, direction_);
      return direction_[i] * Vec2{residual_[i], product_[i]};
    });
    curvature = along.y;
    const double step = along.x / curvature;
    if (!(curvature > 0 && std::isfinite(curvature + step))) return;
    const double error = team_.sum(size, [&](int i) {
      x[i] += step * direction_[i];
      residual_[i] -= step * product_[i];
      return square(residual_[i] / units[i]);
    });
    if (error <= size * square(accuracy)) return;
    if (coarsest_ == 0 && iteration >= 2) return;  // the factor has given all that rounding allows
  }
}

}  // namespace sdot
