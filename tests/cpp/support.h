// What the unit tests share. Each .cpp file here is a program that returns zero if all is well.
#pragma once

#include <boost/core/lightweight_test.hpp>
#include <random>

#include "base/kd_tree.h"
#include "base/site.h"
#include "targets/mesh/simplices.h"

#define TEST_CLOSE(actual, expected, tolerance) \
  BOOST_TEST_LE(std::abs((actual) - (expected)), tolerance)

namespace sdot {

inline ThreadPool two_threads(2);

// In [0, 1), and the same in every run.
inline double random_share() {
  static std::mt19937_64 generator(1);
  return static_cast<double>(generator() >> 11) * 0x1p-53;
}

// In the unit box round the origin.
template <int D>
std::vector<Vec<D>> random_points(int size) {
  std::vector<Vec<D>> points(size);
  for (Vec<D>& point : points)
    for (int k = 0; k < D; ++k) point[k] = random_share() - 0.5;
  return points;
}

// In the order of the k-d tree, with weights up to `spread`.
template <int D>
std::vector<Site<D>> random_sites(int size, double spread) {
  const auto points = random_points<D>(size);
  std::vector<Site<D>> sites;
  for (const int k : kd_order(points, two_threads))
    sites.push_back({points[k], {spread * random_share(), 0}});
  return sites;
}

// Evenly spaced in that box, so that eight cells meet at each vertex.
inline std::vector<Site3> grid_sites(int side) {
  const double middle = (side - 1) / 2.0;
  std::vector<Site3> sites;
  for (int k = 0; k < side * side * side; ++k) {
    const Vec3 place{k % side - middle, k / side % side - middle, k / side / side - middle};
    sites.push_back({place / side, {}});
  }
  return sites;
}

// Faces whose corners follow each other, with a density that varies over each.
inline Simplices soup_of(const std::vector<Vec3>& places, int corners) {
  MeshData data{{}, {}, {}, up_to(count(places)), 3, corners};
  for (const Vec3 x : places) {
    data.vertices.insert(data.vertices.end(), {x.x, x.y, x.z});
    data.vertex_values.push_back(0.3 + random_share());
  }
  return {std::move(data), two_threads};
}

template <int D>
double power(const Site<D>& site, Vec<D> x) {
  return norm2(x - site.position) - site.weight.high;
}

template <int D>
double least_power(const std::vector<Site<D>>& sites, Vec<D> x) {
  double least = infinity;
  for (const Site<D>& site : sites) least = std::min(least, power(site, x));
  return least;
}

}  // namespace sdot
