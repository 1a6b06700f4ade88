// Numbers, and vectors in the plane and in space.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <vector>

namespace sdot {

inline constexpr double epsilon = std::numeric_limits<double>::epsilon();
inline constexpr double infinity = std::numeric_limits<double>::infinity();

using Values = std::vector<double>;

template <class Container>
int count(const Container& items) {
  return static_cast<int>(items.size());
}

inline double square(double x) { return x * x; }

inline double quantile(Values values, double share) {
  const auto nth = values.begin() + static_cast<long>(share * (count(values) - 1));
  std::nth_element(values.begin(), nth, values.end());
  return *nth;
}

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

// Three Gauss points on [0, 1]: exact up to degree five.
struct GaussPoint {
  double at, weight;
};
inline constexpr GaussPoint gauss_rule[] = {
    {0.11270166537925831148, 5.0 / 18}, {0.5, 8.0 / 18}, {0.88729833462074168852, 5.0 / 18}};

}  // namespace sdot
