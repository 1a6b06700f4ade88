#include "targets/image/walk.h"

#include <cstring>

#include "base/lanes.h"

namespace sdot {
namespace {

// Four patches at a time on every processor, so that results do not depend on it.
using Lanes = double __attribute__((vector_size(32)));
using Indices = int __attribute__((vector_size(16)));

inline Lanes all(double x) { return Lanes{x, x, x, x}; }
inline Lanes lesser(const Lanes& a, const Lanes& b) { return a < b ? a : b; }
inline Lanes greater(const Lanes& a, const Lanes& b) { return a > b ? a : b; }
inline double total(const Lanes& a) { return (a[0] + a[1]) + (a[2] + a[3]); }
inline Lanes truncated(const Lanes& a) {
  return __builtin_convertvector(__builtin_convertvector(a, Indices), Lanes);
}

// How a segment crosses the grid lines of one axis.
struct Crossings {
  Crossings(double from, double to, int patches) {
    const auto patch_of = [&](double u) {
      return static_cast<int>(std::min(std::max(0.0, u), patches - 1.0));
    };
    const int start = patch_of(from), change = patch_of(to) - start;
    first = start;
    number = std::abs(change);
    sign = to > from ? 1 : -1;
    gap = std::abs(start + (to > from) - from);
    length = std::abs(to - from);
    pace = change ? 1 / length : 0;
  }

  // When the segment makes its k-th crossing.
  Lanes time_of(const Lanes& k) const { return (gap + (k - 1)) * pace; }

  double first, number, sign, gap, length, pace;
};

// Four patches of a segment in a row, and when it is in each.
struct Batch {
  Lanes begin, dt, column, row;
  int at[4];  // in the tables
};

// The patches that a segment passes. The k-th is where it meets the k-th antidiagonal, so no patch
// waits for the one before. Counting along the slower axis keeps rounding from skipping a patch.
class Path {
 public:
  Path(const Tables& tables, Vec2 from, Vec2 to)
      : x_(from.x, to.x, tables.columns),
        y_(from.y, to.y, tables.rows),
        steep_(y_.length > x_.length),
        slow_(steep_ ? x_ : y_),
        fast_(steep_ ? y_ : x_),
        slope_(slow_.number > 0 ? slow_.length / (x_.length + y_.length) : 0),
        steps_(x_.number + y_.number),
        stride_(static_cast<double>(tables.stride)) {}

  bool done() const { return passed_ > steps_; }

  void advance(Batch& batch) {
    // Lanes past the last patch repeat it, with no length.
    const Lanes k = lesser(passed_ + Lanes{0, 1, 2, 3}, all(steps_));
    const Lanes slow_done = slow_crossings(k), fast_done = k - slow_done;
    const Lanes leave = slow_crossings(k + 1) > slow_done ? slow_.time_of(slow_done + 1)
                                                          : fast_.time_of(fast_done + 1);
    const Lanes end = k < steps_ ? leave : all(1);
    batch.begin = Lanes{time_, end[0], end[1], end[2]};
    batch.dt = end - batch.begin;
    batch.column = x_.first + x_.sign * (steep_ ? slow_done : fast_done);
    batch.row = y_.first + y_.sign * (steep_ ? fast_done : slow_done);
    const Indices at = __builtin_convertvector(batch.row * stride_ + batch.column, Indices);
    std::memcpy(batch.at, &at, sizeof at);
    time_ = end[3];
    passed_ += 4;
  }

 private:
  Lanes slow_crossings(const Lanes& k) const {
    const Lanes past = slope_ * (k + (x_.gap + y_.gap - 1)) - slow_.gap;
    const Lanes estimate = past < 0 ? all(0) : truncated(past) + 1;
    return lesser(greater(estimate, k - fast_.number), lesser(k, all(slow_.number)));
  }

  const Crossings x_, y_;
  const bool steep_;
  const Crossings &slow_, &fast_;
  const double slope_, steps_, stride_;
  double passed_ = 0, time_ = 0;
};

template <bool Moments, bool Bilinear>
inline Means walk(const Tables& tables, Vec2 from, Vec2 to) {
  const Vec2 d = to - from;
  Lanes prefix{}, value{}, moment_x{}, moment_y{}, value_t{}, value_t2{};
  const auto add = [&](const Batch& batch) {
    const auto& [begin, dt, column, row, indices] = batch;
    const auto gather = [at = batch.at](const double* table) {
      return Lanes{table[at[0]], table[at[1]], table[at[2]], table[at[3]]};
    };
    const double *above = tables.sums, *below = above + tables.stride;

    // On each patch ρ = a + b u + v (c + e u), and F = left + v rise + ∫ ρ du.
    const Lanes sum0 = gather(above), sum1 = gather(above + 1), a = sum1 - sum0;
    Lanes left = sum0, b{}, c{}, e{}, rise{};
    if constexpr (Bilinear) {
      const Lanes lower0 = gather(below), lower1 = gather(below + 1), lower = lower1 - lower0;
      left += 0.5 * a;
      b = gather(above + 2) - sum1 - a;
      c = lower - a;
      e = gather(below + 2) - lower1 - lower - b;
      rise = lower0 - sum0 + 0.5 * c;
    }
    const Lanes u0 = from.x - column, v0 = from.y - row;

    if constexpr (Moments) {
      const double* moments = tables.moment_prefixes;
      const Lanes moment = gather(moments);
      Lanes moment_rise{};
      if constexpr (Bilinear) moment_rise = gather(moments + tables.stride) - moment;
      for (const auto [node, weight] : gauss_rule) {
        const Lanes t = begin + node * dt, share = weight * dt, u = u0 + t * d.x, v = v0 + t * d.y;
        const Lanes level = a + v * c, climb = (b + v * e) * u;
        const Lanes here = share * (level + climb), within = u * (level + 0.5 * climb);
        const Lanes row_mass = share * (left + v * rise + within);
        prefix += row_mass;
        moment_x += share * (moment + v * moment_rise + (column - tables.origin.x) * within +
                             u * u * (0.5 * level + 1.0 / 3 * climb));
        moment_y += (row - tables.origin.y + v) * row_mass;
        value += here;
        value_t += here * t;
        value_t2 += here * t * t;
      }
    } else {  // the mean of a cubic is its midpoint value plus a 24th of its second derivative
      const Lanes t = begin + 0.5 * dt, u = u0 + t * d.x, v = v0 + t * d.y;
      const Lanes level = a + v * c, along = b + v * e, bend = dt * dt * (1.0 / 12 * d.x);
      value += dt * (level + along * u + bend * e * d.y);
      prefix += dt * (left + v * rise + u * (level + 0.5 * along * u) +
                      bend * (0.5 * d.x * along + (c + e * u) * d.y));
    }
  };

  // Finding many patches before reading any keeps the reads from waiting on the arithmetic.
  std::array<Batch, 16> batches;
  for (Path path(tables, from, to); !path.done();) {
    int found = 0;
    while (!path.done() && found < count(batches)) path.advance(batches[found++]);
    for (int k = 0; k < found; ++k) add(batches[k]);
  }
  return {total(prefix),
          total(value),
          {total(moment_x), total(moment_y)},
          total(value_t),
          total(value_t2)};
}

template <bool Moments>
Means dispatch(const Tables& tables, Vec2 from, Vec2 to) {
  return vectorised([&] {
    return tables.bilinear ? walk<Moments, true>(tables, from, to)
                           : walk<Moments, false>(tables, from, to);
  });
}

}  // namespace

void prefetch_walk(const Tables& tables, Vec2 from, Vec2 to, bool moments) {
  const auto on_grid = [&](Vec2 u) {
    return Vec2{std::min(std::max(0.0, u.x), tables.columns - 1.0) + 1,
                std::min(std::max(0.0, u.y), tables.rows - 1.0)};
  };
  if (to.y < from.y) std::swap(from, to);
  Vec2 place = on_grid(from);
  const Vec2 d = on_grid(to) + Vec2{0, 1.0 * tables.bilinear} - place;
  const int lines = static_cast<int>(d.y + std::abs(d.x) / 8) + 1;
  const Vec2 hop = d / lines;
  for (int line = 0; line <= lines; ++line, place += hop) {
    const std::size_t at = static_cast<int>(place.y) * tables.stride + static_cast<int>(place.x);
    __builtin_prefetch(tables.sums + at);
    if (moments) __builtin_prefetch(tables.moment_prefixes + at);
  }
}

Means walk_for_mass(const Tables& tables, Vec2 from, Vec2 to) {
  return dispatch<false>(tables, from, to);
}
Means walk_for_moments(const Tables& tables, Vec2 from, Vec2 to) {
  return dispatch<true>(tables, from, to);
}

}  // namespace sdot
