#include "base/quadrature.h"

#include <cmath>
#include <utility>

namespace sdot {
namespace {

// The roots of Legendre's polynomial, by Newton's method.
std::vector<GaussPoint> make_gauss_rule(int points) {
  std::vector<GaussPoint> rule;
  for (int k = 0; k < points; ++k) {
    double x = -std::cos(std::acos(-1.0) * (k + 0.75) / (points + 0.5)), slope = 1;
    for (int step = 0; step < 8; ++step) {
      double before = 1, value = x;
      for (int n = 2; n <= points; ++n)
        before = std::exchange(value, ((2 * n - 1) * x * value - (n - 1) * before) / n);
      slope = points * (before - x * value) / (1 - x * x);
      x -= value / slope;
    }
    rule.push_back({(1 + x) / 2, 1 / ((1 - x * x) * slope * slope)});
  }
  return rule;
}

const auto gauss_rules = [] {
  std::array<std::vector<GaussPoint>, most_gauss_points + 1> rules;
  for (int points = 1; points <= most_gauss_points; ++points)
    rules[points] = make_gauss_rule(points);
  return rules;
}();

}  // namespace

const std::vector<GaussPoint>& gauss_rule(int points) { return gauss_rules[points]; }

}  // namespace sdot
