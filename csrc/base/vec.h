// Numbers, and vectors in the plane and in space.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <numeric>
#include <vector>

#include "base/assert.h"

namespace sdot {

// Bounds on rounding are written as multiples of this: the number of operations in the formula,
// rounded up generously.
inline constexpr double epsilon = std::numeric_limits<double>::epsilon();
inline constexpr double infinity = std::numeric_limits<double>::infinity();

// Stands in for zero in a divisor. Its square is still a double.
inline constexpr double tiny = 1e-150;
// Its multiples, less their whole parts, spread out more evenly than those of any other number.
inline constexpr double golden_share = 0.61803398874989484820;

using Values = std::vector<double>;

template <class Container>
int count(const Container& items) {
  return static_cast<int>(items.size());
}

inline std::vector<int> up_to(int size) {
  std::vector<int> numbers(size);
  std::iota(numbers.begin(), numbers.end(), 0);
  return numbers;
}

inline double square(double x) { return x * x; }

// A rounded sum and its exact error, by Knuth's method.
inline std::array<double, 2> two_sum(double a, double b) {
  const double sum = a + b, taken = sum - a;
  return {sum, (a - (sum - taken)) + (b - taken)};
}

// Compensated summation.
struct Sum {
  double high = 0, low = 0;

  Sum& operator+=(double term) {
    const auto [sum, error] = two_sum(high, term);
    high = sum, low += error;
    return *this;
  }
  operator double() const { return high + low; }
};

template <int D>
struct Vec;

template <>
struct Vec<2> {
  double x = 0, y = 0;

  double& operator[](int axis) { return axis ? y : x; }
  double operator[](int axis) const { return axis ? y : x; }
  Vec& operator+=(Vec b) { return *this = {x + b.x, y + b.y}; }
  Vec& operator-=(Vec b) { return *this = {x - b.x, y - b.y}; }

  friend Vec operator+(Vec a, Vec b) { return a += b; }
  friend Vec operator-(Vec a, Vec b) { return a -= b; }
  friend Vec operator*(double s, Vec a) { return {s * a.x, s * a.y}; }
  friend Vec operator/(Vec a, double s) { return {a.x / s, a.y / s}; }
  friend bool operator==(Vec a, Vec b) { return a.x == b.x && a.y == b.y; }
  friend double dot(Vec a, Vec b) { return a.x * b.x + a.y * b.y; }
  friend double cross(Vec a, Vec b) { return a.x * b.y - a.y * b.x; }
  friend double max_norm(Vec a) { return std::max(std::abs(a.x), std::abs(a.y)); }
};

template <>
struct Vec<3> {
  double x = 0, y = 0, z = 0;

  double& operator[](int axis) { return axis == 0 ? x : axis == 1 ? y : z; }
  double operator[](int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }
  Vec& operator+=(Vec b) { return *this = {x + b.x, y + b.y, z + b.z}; }
  Vec& operator-=(Vec b) { return *this = {x - b.x, y - b.y, z - b.z}; }

  friend Vec operator+(Vec a, Vec b) { return a += b; }
  friend Vec operator-(Vec a, Vec b) { return a -= b; }
  friend Vec operator*(double s, Vec a) { return {s * a.x, s * a.y, s * a.z}; }
  friend Vec operator/(Vec a, double s) { return {a.x / s, a.y / s, a.z / s}; }
  friend bool operator==(Vec a, Vec b) { return a.x == b.x && a.y == b.y && a.z == b.z; }
  friend double dot(Vec a, Vec b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
  friend Vec cross(Vec a, Vec b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
  }
  friend double max_norm(Vec a) { return std::max({std::abs(a.x), std::abs(a.y), std::abs(a.z)}); }
};

using Vec2 = Vec<2>;
using Vec3 = Vec<3>;

template <int D>
double norm2(Vec<D> a) {
  return dot(a, a);
}
template <int D>
double norm(Vec<D> a) {
  return std::sqrt(norm2(a));
}

// A square matrix, by its rows.
template <int D>
struct Square {
  static Square of(Vec<D> x) { return Square{}.add(x, x); }

  Vec<D>& operator[](int row) { return rows[row]; }
  Vec<D> operator[](int row) const { return rows[row]; }
  // Adds the outer product of a and b.
  Square& add(Vec<D> a, Vec<D> b) {
    for (int k = 0; k < D; ++k) rows[k] += a[k] * b;
    return *this;
  }
  Square& operator+=(const Square& b) {
    for (int k = 0; k < D; ++k) rows[k] += b[k];
    return *this;
  }
  friend Square operator*(double s, Square a) {
    for (Vec<D>& row : a.rows) row = s * row;
    return a;
  }
  double trace() const { return rows[0][0] + rows[1][1] + (D == 3 ? rows[D - 1][D - 1] : 0); }

  std::array<Vec<D>, D> rows{};
};

// An axis-aligned box. It starts out empty.
struct BoundingBox {
  Vec3 low{infinity, infinity, infinity}, high{-infinity, -infinity, -infinity};

  void include(Vec3 x) {
    low = {std::min(low.x, x.x), std::min(low.y, x.y), std::min(low.z, x.z)};
    high = {std::max(high.x, x.x), std::max(high.y, x.y), std::max(high.z, x.z)};
  }
  Vec3 size() const { return high - low; }
  Vec3 middle() const { return (low + high) / 2; }
};

inline Vec3 combine(const std::array<Vec3, 3>& vectors, Vec3 shares) {
  return shares.x * vectors[0] + shares.y * vectors[1] + shares.z * vectors[2];
}

// The rows of the inverse of the matrix that has these columns.
inline std::array<Vec3, 3> inverse_of(const std::array<Vec3, 3>& columns) {
  const auto& [a, b, c] = columns;
  const double determinant = dot(a, cross(b, c));
  return {cross(b, c) / determinant, cross(c, a) / determinant, cross(a, b) / determinant};
}

}  // namespace sdot
