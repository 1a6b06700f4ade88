// Quadrature rules. Those with eight points fill one or two SIMD vectors.
#pragma once

#include <array>
#include <vector>

namespace sdot {

// Gauss–Legendre rules on [0, 1]. With n points, one is exact up to degree 2n − 1.
struct GaussPoint {
  double at, weight;
};
inline constexpr GaussPoint gauss_2[] = {{0.21132486540518711775, 0.5},
                                         {0.78867513459481288225, 0.5}};
inline constexpr GaussPoint gauss_3[] = {
    {0.11270166537925831148, 5.0 / 18}, {0.5, 8.0 / 18}, {0.88729833462074168852, 5.0 / 18}};
inline constexpr GaussPoint gauss_4[] = {{0.06943184420297371239, 0.17392742256872692869},
                                         {0.33000947820757186760, 0.32607257743127307131},
                                         {0.66999052179242813240, 0.32607257743127307131},
                                         {0.93056815579702628761, 0.17392742256872692869}};

inline constexpr int most_gauss_points = 16;
const std::vector<GaussPoint>& gauss_rule(int points);

// The Gauss–Legendre rule with eight points, on [−1, 1].
inline constexpr std::array<double, 8> arc_nodes{-0.96028985649753623168, -0.79666647741362673959,
                                                 -0.52553240991632898582, -0.18343464249564980494,
                                                 0.18343464249564980494,  0.52553240991632898582,
                                                 0.79666647741362673959,  0.96028985649753623168};
inline constexpr std::array<double, 8> arc_weights{
    0.10122853629037625915, 0.22238103445337447054, 0.31370664587788728734, 0.36268378337836198297,
    0.36268378337836198297, 0.31370664587788728734, 0.22238103445337447054, 0.10122853629037625915};

// Radon's seven points on a triangle, exact up to degree five, and an eighth without weight.
inline constexpr struct TriangleRule {
  static constexpr double root = 3.87298334620741688518;  // of 15
  static constexpr double a = (6 - root) / 21, b = (6 + root) / 21, u = (155 - root) / 1200,
                          v = (155 + root) / 1200;
  std::array<double, 8> along{1.0 / 3, a, a, 1 - 2 * a, b, b, 1 - 2 * b};
  std::array<double, 8> across{1.0 / 3, a, 1 - 2 * a, a, b, 1 - 2 * b, b};
  std::array<double, 8> weights{0.225, u, u, u, v, v, v};
} triangle_rule;

}  // namespace sdot
