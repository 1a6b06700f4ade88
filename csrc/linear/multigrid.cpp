#include "linear/multigrid.h"

namespace sdot {
namespace {

constexpr int direct_size = 64;
constexpr int max_iterations = 60;

using Block = std::array<double, block_size>;

// Over a block, whose length is a multiple of four.
double dot(const double* a, const double* b, int size) {
  Four sum;
  for (int k = 0; k < size; k += 4) sum += Four::load(a + k) * Four::load(b + k);
  return sum.sum();
}

}  // namespace

void Multigrid::lay_out(int depth, Team& team) {
  Level& level = levels_[depth];
  level.slices.assign(level.graph, team);
  for (Vector* vector : {&level.b, &level.x, &level.smoothed, &level.first, &level.product})
    vector->resize(level.slices.size());
  std::fill(level.b.begin() + level.graph.size(), level.b.end(), 0.0);
}

void Multigrid::link(int depth, Team& team) {
  Level& level = levels_[depth];
  const Slices& coarse = levels_[depth + 1].slices;
  const int size = level.graph.size();
  level.parents.resize(level.slices.size());
  team.for_each(size, [&](int i) {
    level.parents[level.slices.slot_of(i)] = coarse.slot_of(level.groups.of(i));
  });
  std::fill(level.parents.begin() + size, level.parents.end(), level.parents[size - 1]);
}

void Multigrid::coarsen(Team& team) {
  lay_out(0, team);
  for (coarsest_ = 0; levels_[coarsest_].graph.size() > direct_size; ++coarsest_) {
    Level& level = levels_[coarsest_];
    level.groups.assign(level.graph, team);
    // Further levels would cost more than they save.
    if (level.groups.size() > 0.6 * level.graph.size()) break;
    if (count(levels_) == coarsest_ + 1) levels_.emplace_back();
    level.groups.merge(level.graph, levels_[coarsest_ + 1].graph, team);
    lay_out(coarsest_ + 1, team);
    link(coarsest_, team);
  }
  const Laplacian& graph = levels_[coarsest_].graph;
  factor_.reset();
  if (graph.size() > direct_size)
    factor_.emplace(graph);
  else
    small_factor_.assign(graph);
}

void Multigrid::refresh(Team& team) {
  if (coarsest_ == 0) return coarsen(team);
  lay_out(0, team);
  link(0, team);
}

void Multigrid::solve_coarsest(const Vector& b, Vector& x) {
  const Level& level = levels_[coarsest_];
  const int size = level.graph.size();
  coarsest_b_.resize(size);
  for (int i = 0; i < size; ++i) coarsest_b_[i] = b[level.slices.slot_of(i)];
  factor_ ? factor_->solve(coarsest_b_, coarsest_x_)
          : small_factor_.solve(coarsest_b_, coarsest_x_);
  for (int i = 0; i < size; ++i) x[level.slices.slot_of(i)] = coarsest_x_[i];
  std::fill(x.begin() + size, x.end(), 0.0);
}

// A Gauss–Seidel sweep, a correction from the next level, and the sweep in reverse. A sweep reads
// other blocks' values as they were before it began.
void Multigrid::cycle(int depth, const Vector& b, Vector& x, Team& team) {
  if (depth == coarsest_) return solve_coarsest(b, x);
  Level &level = levels_[depth], &coarse = levels_[depth + 1];
  const Slices& slices = level.slices;
  const int* const parents = level.parents.data();
  double* const smoothed = level.smoothed.data();
  team.for_ranges(slices.size(), block_size, [&](int begin, int end) {
    slices.sweep_forward(begin, end, &b[begin], smoothed);
  });
  team.for_ranges(slices.size(), block_size, [&](int begin, int end) {
    Block product;
    slices.multiply(begin, end, smoothed, product.data());
    for (int i = begin; i < end; ++i) coarse.b[parents[i]] = 0;
    for (int i = begin; i < end; ++i) coarse.b[parents[i]] += b[i] - product[i - begin];
  });
  solve_level(depth + 1, team);
  team.for_ranges(slices.size(), block_size, [&](int begin, int end) {
    const auto corrected = [&](int i) { return smoothed[i] + coarse.x[parents[i]]; };
    Block rest;
    for (int i = begin; i < end; ++i) x[i] = corrected(i), rest[i - begin] = b[i];
    for (const auto& out : slices.links_out_of(begin))
      rest[out.from - begin] -= out.weight * (x[out.from] - corrected(out.to));
    slices.sweep_back(begin, end, rest.data(), x.data());
  });
}

// Conjugate gradients on a coarse level, from its b to its x: one step or two, by turns. Two on
// every level cost half as much again and converge no sooner.
void Multigrid::solve_level(int depth, Team& team) {
  Level& level = levels_[depth];
  if (depth == coarsest_) return solve_coarsest(level.b, level.x);
  const int size = level.slices.size();
  double *const b = level.b.data(), *const x = level.x.data(), *const first = level.first.data(),
                *const product = level.product.data();
  cycle(depth, level.b, level.first, team);
  const auto [first_slope, first_curvature] = team.sum_ranges(size, [&](int begin, int end) {
    level.slices.multiply(begin, end, first, product + begin);
    return Vec2{dot(first + begin, b + begin, end - begin),
                dot(first + begin, product + begin, end - begin)};
  });
  if (!(first_curvature > 0)) return std::fill(x, x + size, 0.0);
  const double first_step = first_slope / first_curvature;
  if (depth % 2 == 1) return team.for_each(size, [=](int i) { x[i] = first_step * first[i]; });
  team.for_each(size, [=](int i) { b[i] -= first_step * product[i]; });
  cycle(depth, level.b, level.x, team);
  const auto [slope, overlap, curvature] = team.sum_ranges(size, [&](int begin, int end) {
    level.slices.multiply(begin, end, x, product + begin);
    return Vec3{dot(x + begin, b + begin, end - begin),
                dot(first + begin, product + begin, end - begin),
                dot(x + begin, product + begin, end - begin)};
  });
  const double shared = overlap / first_curvature, remaining = curvature - shared * overlap;
  const double step = remaining > 1e-9 * curvature ? slope / remaining : 0;
  const double first_share = first_step - step * shared;
  team.for_each(size, [=](int i) { x[i] = step * x[i] + first_share * first[i]; });
}

void Multigrid::solve(const Values& b, const Values& units, double accuracy, Values& solution,
                      Team& team) {
  Level& top = levels_.front();
  const Slices& slices = top.slices;
  const int nodes = top.graph.size(), size = slices.size();
  inverse_units_.resize(size), direction_.resize(size);
  double *const residual = top.b.data(), *const x = top.x.data(),
                *const correction = top.first.data(), *const product = top.product.data(),
                *const direction = direction_.data(), *const inverse_units = inverse_units_.data();
  const Vec2 totals = team.sum(nodes, [&](int i) { return Vec2{b[i], units[i]}; });
  team.for_ranges(size, block_size, [&](int begin, int end) {
    for (double* vector : {residual, x, product, direction, inverse_units})
      std::fill(vector + begin, vector + end, 0.0);
    const double surplus = totals.x / totals.y;
    for (int i = begin; i < std::min(end, nodes); ++i) {
      residual[slices.slot_of(i)] = b[i] - surplus * units[i];
      inverse_units[slices.slot_of(i)] = 1 / units[i];
    }
  });
  double curvature = 1;
  for (int iteration = 0; iteration < max_iterations; ++iteration) {
    cycle(0, top.b, top.first, team);
    // The K-cycle is not linear, so each direction is made conjugate to the last explicitly.
    const double shared = team.sum_ranges(size, [&](int begin, int end) {
      return dot(correction + begin, product + begin, end - begin);
    }) / curvature;
    team.for_each(size, [=](int i) { direction[i] = correction[i] - shared * direction[i]; });
    const Vec2 along = team.sum_ranges(size, [&](int begin, int end) {
      slices.multiply(begin, end, direction, product + begin);
      return Vec2{dot(direction + begin, residual + begin, end - begin),
                  dot(direction + begin, product + begin, end - begin)};
    });
    curvature = along.y;
    const double step = along.x / curvature;
    if (!(curvature > 0 && std::isfinite(curvature + step))) break;
    const double error = team.sum_ranges(size, [=](int begin, int end) {
      Block scaled;
      for (int i = begin; i < end; ++i) x[i] += step * direction[i];
      for (int i = begin; i < end; ++i)
        scaled[i - begin] = (residual[i] -= step * product[i]) * inverse_units[i];
      return dot(scaled.data(), scaled.data(), end - begin);
    });
    if (error <= nodes * square(accuracy)) break;
    if (coarsest_ == 0 && iteration >= 2) break;  // the factor has given all that rounding allows
  }
  solution.resize(nodes);
  team.for_each(nodes, [&](int i) { solution[i] = x[slices.slot_of(i)]; });
}

}  // namespace sdot
