// Small value types shared by the whole backend.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <vector>

namespace sdot {

inline constexpr double epsilon = std::numeric_limits<double>::epsilon();
inline constexpr double infinity = std::numeric_limits<double>::infinity();

template <class Container>
int count(const Container& items) {
  return static_cast<int>(items.size());
}

inline double square(double x) { return x * x; }

struct Vec {
  double x = 0, y = 0;

  double& operator[](int axis) { return axis ? y : x; }
  double operator[](int axis) const { return axis ? y : x; }
  Vec& operator+=(Vec b) { return *this = {x + b.x, y + b.y}; }
  Vec& operator-=(Vec b) { return *this = {x - b.x, y - b.y}; }
};

inline Vec operator+(Vec a, Vec b) { return a += b; }
inline Vec operator-(Vec a, Vec b) { return a -= b; }
inline Vec operator*(double s, Vec a) { return {s * a.x, s * a.y}; }
inline Vec operator/(Vec a, double s) { return {a.x / s, a.y / s}; }
inline bool operator==(Vec a, Vec b) { return a.x == b.x && a.y == b.y; }
inline double dot(Vec a, Vec b) { return a.x * b.x + a.y * b.y; }
inline double cross(Vec a, Vec b) { return a.x * b.y - a.y * b.x; }
inline double norm2(Vec a) { return dot(a, a); }
inline double norm(Vec a) { return std::sqrt(norm2(a)); }
inline double max_norm(Vec a) { return std::max(std::abs(a.x), std::abs(a.y)); }

// A sum of two doubles. The edge between sites a distance d apart moves by 1/d times the
// difference of their weights, so close sites need more digits than one double holds.
struct Weight {
  double high = 0, low = 0;

  Weight& operator+=(double step) {
    const double sum = high + step, taken = sum - high;
    const double rest = low + ((high - (sum - taken)) + (step - taken));
    high = sum + rest;
    low = rest - (high - sum);
    return *this;
  }
};

inline Weight operator+(Weight w, double step) { return w += step; }
inline double operator-(Weight a, Weight b) { return (a.high - b.high) + (a.low - b.low); }
inline bool operator==(Weight a, Weight b) { return a.high == b.high && a.low == b.low; }

// A weighted point. Its power at x is |x − position|² − weight.
struct Site {
  Vec position;
  Weight weight;
};

// Site b has the lower power where 2 (x − a)·(b − a) exceeds this.
inline double lift(const Site& a, const Site& b) {
  return norm2(b.position - a.position) - (b.weight - a.weight);
}

using Polygon = std::vector<Vec>;

inline Vec mean_of(const Polygon& polygon) {
  Vec sum;
  for (const Vec corner : polygon) sum += corner;
  return sum / std::max(count(polygon), 1);
}

// Writes to `kept` the part of a convex polygon where normal·x ≤ bound.
inline void clip(const Polygon& polygon, Vec normal, double bound, Polygon& kept) {
  kept.clear();
  if (polygon.empty()) return;
  Vec from = polygon.back();
  double before = dot(normal, from) - bound;
  for (const Vec to : polygon) {
    const double after = dot(normal, to) - bound;
    if ((before > 0) != (after > 0)) kept.push_back(from + before / (before - after) * (to - from));
    if (after <= 0) kept.push_back(to);
    from = to;
    before = after;
  }
}

// Rounds to a grid on which adding a few periods to a coordinate is exact.
inline double snap(double x) { return std::nearbyint(x * 0x1p50) * 0x1p-50; }

// The rectangle that carries the density. A periodic axis wraps around.
struct Box {
  Vec low, size;
  std::array<bool, 2> periodic{};

  Vec high() const { return low + size; }
  bool wraps() const { return periodic[0] || periodic[1]; }

  // The whole periods to take off x to bring it closest to `target`.
  Vec periods_between(Vec target, Vec x) const {
    Vec periods;
    for (int axis : {0, 1})
      if (periodic[axis])
        periods[axis] = size[axis] * std::nearbyint((x - target)[axis] / size[axis]);
    return periods;
  }
  Vec copy_nearest(Vec target, Vec x) const { return x - periods_between(target, x); }

  // All that the cell of a site at `position` could cover.
  void reach_of(Vec position, Polygon& polygon) const {
    Vec from = low;
    for (int axis : {0, 1})
      if (periodic[axis]) from[axis] = position[axis] - size[axis] / 2;
    const Vec to = from + size;
    polygon = {from, {to.x, from.y}, to, {from.x, to.y}};
  }
};

// Three Gauss points on [0, 1]: exact up to degree five.
struct GaussPoint {
  double at, weight;
};
inline constexpr GaussPoint gauss_rule[] = {
    {0.11270166537925831148, 5.0 / 18}, {0.5, 8.0 / 18}, {0.88729833462074168852, 5.0 / 18}};

}  // namespace sdot
