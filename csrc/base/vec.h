// Numbers, and vectors in the plane and in space.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <numeric>
#include <vector>

namespace sdot {

inline constexpr double epsilon = std::numeric_limits<double>::epsilon();
inline constexpr double infinity = std::numeric_limits<double>::infinity();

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

// Adds many terms without losing digits.
struct Sum {
  double high = 0, low = 0;

  Sum& operator+=(double term) {
    const double sum = high + term, taken = sum - high;
    low += (high - (sum - taken)) + (term - taken);
    high = sum;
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

// Sides along the axes. It starts out empty.
struct Span {
  Vec3 low{infinity, infinity, infinity}, high{-infinity, -infinity, -infinity};

  void include(Vec3 x) {
    low = {std::min(low.x, x.x), std::min(low.y, x.y), std::min(low.z, x.z)};
    high = {std::max(high.x, x.x), std::max(high.y, x.y), std::max(high.z, x.z)};
  }
  Vec3 size() const { return high - low; }
  Vec3 middle() const { return (low + high) / 2; }
  int longest_axis() const {
    int axis = 0;
    while (size()[axis] < max_norm(size())) ++axis;
    return axis;
  }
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

// Three Gauss points on [0, 1]: exact up to degree five.
struct GaussPoint {
  double at, weight;
};
inline constexpr GaussPoint gauss_rule[] = {
    {0.11270166537925831148, 5.0 / 18}, {0.5, 8.0 / 18}, {0.88729833462074168852, 5.0 / 18}};

// Radon's seven points on a triangle, and one without weight: exact up to degree five.
inline constexpr struct TriangleRule {
  static constexpr double root = 3.87298334620741688518;  // of 15
  static constexpr double a = (6 - root) / 21, b = (6 + root) / 21, u = (155 - root) / 1200,
                          v = (155 + root) / 1200;
  std::array<double, 8> along{1.0 / 3, a, a, 1 - 2 * a, b, b, 1 - 2 * b};
  std::array<double, 8> across{1.0 / 3, a, 1 - 2 * a, a, b, 1 - 2 * b, b};
  std::array<double, 8> weights{0.225, u, u, u, v, v, v};
} triangle_rule;

}  // namespace sdot
