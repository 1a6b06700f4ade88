#include "linear/multigrid.h"

namespace sdot {
namespace {

constexpr int direct_size = 64;     // a dense factor of so many nodes costs less than another level
constexpr int max_iterations = 60;  // a few are the rule, and Newton's method can use a rough step
constexpr int balance_period = 6;   // iterations, in which the residual keeps most of its digits
// A level that keeps more of its nodes would cost more than it saves.
constexpr double least_coarsening = 0.6;
// A second direction with less than this share of its own is all rounding.
constexpr double least_independence = 1e-9;

using Block = std::array<double, block_size>;

// Over a block, whose length is a multiple of four.
double dot(const double* a, const double* b, int size) {
  Four sum;
  for (int k = 0; k < size; k += 4) sum += Four::load(a + k) * Four::load(b + k);
  return sum.sum();
}

}  // namespace

void Multigrid::lay_out(int depth, ThreadPool& pool) {
  Level& level = levels_[depth];
  SDOT_ASSERT(level.graph.is_valid());
  level.rows.assign(level.graph, pool);
  for (Vector* vector : {&level.b, &level.x, &level.smoothed, &level.first, &level.product})
    vector->resize(level.rows.size());
  std::fill(level.b.begin() + level.graph.size(), level.b.end(), 0.0);
}

void Multigrid::connect(int depth, ThreadPool& pool) {
  Level& level = levels_[depth];
  const SlicedMatrix& coarse = levels_[depth + 1].rows;
  const int size = level.graph.size();
  level.parents.resize(level.rows.size());
  pool.for_each(size, [&](int i) {
    level.parents[level.rows.slot_of(i)] = coarse.slot_of(level.aggregates.of(i));
  });
  std::fill(level.parents.begin() + size, level.parents.end(), level.parents[size - 1]);
}

void Multigrid::coarsen(ThreadPool& pool) {
  lay_out(0, pool);
  for (coarsest_ = 0; levels_[coarsest_].graph.size() > direct_size; ++coarsest_) {
    Level& level = levels_[coarsest_];
    level.aggregates.assign(level.graph, pool);
    if (level.aggregates.size() > least_coarsening * level.graph.size()) break;
    if (count(levels_) == coarsest_ + 1) levels_.emplace_back();
    level.aggregates.merge(level.graph, levels_[coarsest_ + 1].graph, pool);
    if (coarsest_ > 0 && matrix().size() > many_sites)  // its rows are all that is still needed
      level.graph.neighbours = Buffer<int>(), level.graph.weights = Buffer<double>();
    lay_out(coarsest_ + 1, pool);
    connect(coarsest_, pool);
  }
  const Laplacian& graph = levels_[coarsest_].graph;
  factor_.reset();
  if (graph.size() > direct_size)
    factor_.emplace(graph);
  else
    small_factor_.assign(graph);
}

void Multigrid::refresh(ThreadPool& pool) {
  if (coarsest_ == 0) return coarsen(pool);
  lay_out(0, pool);
  connect(0, pool);
}

void Multigrid::release() {
  Laplacian kept = std::move(matrix());
  levels_.clear();
  levels_.emplace_back().graph = std::move(kept);
  coarsest_ = 0, inverse_units_ = Vector(), direction_ = Vector();
  if (matrix().size() > many_sites) return_freed_memory();
}

void Multigrid::solve_coarsest(const Vector& b, Vector& x) {
  const Level& level = levels_[coarsest_];
  const int size = level.graph.size();
  coarsest_b_.resize(size);
  for (int i = 0; i < size; ++i) coarsest_b_[i] = b[level.rows.slot_of(i)];
  factor_ ? factor_->solve(coarsest_b_, coarsest_x_)
          : small_factor_.solve(coarsest_b_, coarsest_x_);
  for (int i = 0; i < size; ++i) x[level.rows.slot_of(i)] = coarsest_x_[i];
  std::fill(x.begin() + size, x.end(), 0.0);
}

// A Gauss–Seidel sweep, a correction from the next level, and the sweep in reverse. A sweep reads
// other blocks' values as they were before it began.
void Multigrid::cycle(int depth, const Vector& b, Vector& x, ThreadPool& pool) {
  if (depth == coarsest_) return solve_coarsest(b, x);
  Level &level = levels_[depth], &coarse = levels_[depth + 1];
  const SlicedMatrix& rows = level.rows;
  const int* const parents = level.parents.data();
  double* const smoothed = level.smoothed.data();
  pool.for_ranges(rows.size(), block_size,
                  [&](int begin, int end) { rows.sweep_forward(begin, end, &b[begin], smoothed); });
  pool.for_ranges(rows.size(), block_size, [&](int begin, int end) {
    Block product;
    rows.multiply(begin, end, smoothed, product.data());
    for (int i = begin; i < end; ++i) coarse.b[parents[i]] = 0;
    for (int i = begin; i < end; ++i) coarse.b[parents[i]] += b[i] - product[i - begin];
  });
  solve_level(depth + 1, pool);
  pool.for_ranges(rows.size(), block_size, [&](int begin, int end) {
    const auto corrected = [&](int i) { return smoothed[i] + coarse.x[parents[i]]; };
    Block rest;
    for (int i = begin; i < end; ++i) x[i] = corrected(i), rest[i - begin] = b[i];
    for (const auto& out : rows.edges_out_of(begin))
      rest[out.from - begin] -= out.weight * (x[out.from] - corrected(out.to));
    rows.sweep_back(begin, end, rest.data(), x.data());
  });
}

// Conjugate gradients on a coarse level, from its b to its x: one step or two, by turns. Two on
// every level cost half as much again and converge no sooner.
void Multigrid::solve_level(int depth, ThreadPool& pool) {
  Level& level = levels_[depth];
  if (depth == coarsest_) return solve_coarsest(level.b, level.x);
  const int size = level.rows.size();
  double *const b = level.b.data(), *const x = level.x.data(), *const first = level.first.data(),
                *const product = level.product.data();
  cycle(depth, level.b, level.first, pool);
  const auto [first_slope, first_curvature] = pool.sum_ranges(size, [&](int begin, int end) {
    level.rows.multiply(begin, end, first, product + begin);
    return Vec2{dot(first + begin, b + begin, end - begin),
                dot(first + begin, product + begin, end - begin)};
  });
  if (!(first_curvature > 0)) return std::fill(x, x + size, 0.0);
  const double first_step = first_slope / first_curvature;
  if (depth % 2 == 1) return pool.for_each(size, [=](int i) { x[i] = first_step * first[i]; });
  pool.for_each(size, [=](int i) { b[i] -= first_step * product[i]; });
  cycle(depth, level.b, level.x, pool);
  const auto [slope, overlap, curvature] = pool.sum_ranges(size, [&](int begin, int end) {
    level.rows.multiply(begin, end, x, product + begin);
    return Vec3{dot(x + begin, b + begin, end - begin),
                dot(first + begin, product + begin, end - begin),
                dot(x + begin, product + begin, end - begin)};
  });
  const double shared = overlap / first_curvature, remaining = curvature - shared * overlap;
  const double step = remaining > least_independence * curvature ? slope / remaining : 0;
  const double first_share = first_step - step * shared;
  pool.for_each(size, [=](int i) { x[i] = step * x[i] + first_share * first[i]; });
}

void Multigrid::solve(const Values& b, const Values& units, double accuracy, Values& solution,
                      ThreadPool& pool) {
  Level& top = levels_.front();
  const SlicedMatrix& rows = top.rows;
  const int nodes = top.graph.size(), size = rows.size();
  inverse_units_.resize(size), direction_.resize(size);
  double *const residual = top.b.data(), *const x = top.x.data(),
                *const correction = top.first.data(), *const product = top.product.data(),
                *const direction = direction_.data(), *const inverse_units = inverse_units_.data();
  pool.for_ranges(size, block_size, [&](int begin, int end) {
    for (double* vector : {residual, x, product, direction, inverse_units})
      std::fill(vector + begin, vector + end, 0.0);
    for (int i = begin; i < std::min(end, nodes); ++i)
      residual[rows.slot_of(i)] = b[i], inverse_units[rows.slot_of(i)] = 1 / units[i];
  });
  // No step changes the sum of the residuals. If rounding leaves one, the iteration diverges along
  // the constants once the rest is as small (Kaasschieter 1988).
  const auto balance = [&] {
    const Vec2 totals =
        pool.sum(nodes, [&](int i) { return Vec2{residual[rows.slot_of(i)], units[i]}; });
    const double surplus = totals.x / totals.y;
    pool.for_each(nodes, [&](int i) { residual[rows.slot_of(i)] -= surplus * units[i]; });
  };
  balance();
  double curvature = 1;
  for (int iteration = 0; iteration < max_iterations; ++iteration) {
    cycle(0, top.b, top.first, pool);
    // The K-cycle is not linear, so each direction is made conjugate to the last explicitly.
    const double shared = pool.sum_ranges(size, [&](int begin, int end) {
      return dot(correction + begin, product + begin, end - begin);
    }) / curvature;
    pool.for_each(size, [=](int i) { direction[i] = correction[i] - shared * direction[i]; });
    const Vec2 along = pool.sum_ranges(size, [&](int begin, int end) {
      rows.multiply(begin, end, direction, product + begin);
      return Vec2{dot(direction + begin, residual + begin, end - begin),
                  dot(direction + begin, product + begin, end - begin)};
    });
    curvature = along.y;
    const double step = along.x / curvature;
    if (!(curvature > 0 && std::isfinite(curvature + step))) break;
    const double error = pool.sum_ranges(size, [=](int begin, int end) {
      Block scaled;
      for (int i = begin; i < end; ++i) x[i] += step * direction[i];
      for (int i = begin; i < end; ++i)
        scaled[i - begin] = (residual[i] -= step * product[i]) * inverse_units[i];
      return dot(scaled.data(), scaled.data(), end - begin);
    });
    if (error <= nodes * square(accuracy)) break;
    if (coarsest_ == 0 && iteration >= 2) break;  // the factor has given all that rounding allows
    if (iteration % balance_period == balance_period - 1) balance();
  }
  solution.resize(nodes);
  pool.for_each(nodes, [&](int i) { solution[i] = x[rows.slot_of(i)]; });
}

}  // namespace sdot
