// Which of two sites wins at a place, to the last digit of their weights.
#pragma once

#include "base/site.h"

namespace sdot {

// The power of b less that of a. Swapping them changes its sign and no other bit, and it follows
// the weights to their last digit.
class PowerDifference {
 public:
  PowerDifference(const Site3& a, const Site3& b)
      : a_(a.position), b_(b.position), weights_(exact_sum(b.weight.high, -a.weight.high)) {
    weights_.low += b.weight.low - a.weight.low;
  }

  double operator()(Vec3 x) const { return less_weights(without_weights(x)); }
  // With twice the digits along the way.
  double precisely(Vec3 x) const;

  // At the corners of a triangle, or at the two ends of a segment.
  //
  // If the sites nearly tie there, the difference hardly varies, and its rounding would move their
  // facet a long way. Three sites would then disagree about who owns a thin cell. So the precision
  // is doubled in that case, as in the adaptive predicates of Shewchuk (1997).
  Vec3 at_corners(const std::array<Vec3, 3>& at, int corners) const {
    constexpr double least_sine = 1e-3;  // with this, rounding moves a facet by about 1e-13
    const Vec3 last = at[corners - 1];
    const Vec3 plain{without_weights(at[0]), without_weights(at[1]), without_weights(last)};
    const double variation = std::abs(plain.y - plain.x) + std::abs(plain.z - plain.x),
                 length = max_norm(at[1] - at[0]) + max_norm(last - at[0]);
    if (variation < least_sine * length * max_norm(a_ - b_))
      return {precisely(at[0]), precisely(at[1]), corners == 2 ? 0 : precisely(last)};
    return {less_weights(plain.x), less_weights(plain.y), corners == 2 ? 0 : less_weights(plain.z)};
  }

 private:
  double without_weights(Vec3 x) const { return dot(a_ - b_, 2 * x - (a_ + b_)); }
  double less_weights(double value) const { return (value - weights_.high) - weights_.low; }

  Vec3 a_, b_;
  Weight weights_;  // that of b less that of a
};

}  // namespace sdot
