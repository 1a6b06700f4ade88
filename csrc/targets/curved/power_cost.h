// The distance to the power p, for p ≥ 1.
#pragma once

#include "solve/cost.h"

namespace sdot {

class PowerCost final : public Cost {
 public:
  // `unit` is the caller's length for one in the box frame.
  PowerCost(double p, double unit) : p_(p), half_(p / 2) {
    scale = std::pow(unit, p), reach = std::min(1.0, 3 / p);
    // A small cell is then a thin ray, whose weight is the square of its mass from that of no cell.
    if (p < 1.001) least_mass = 1e-7;
  }

  Jet at(double s) const override {
    const double value = p_ == 1 ? std::sqrt(s) : std::pow(s, half_);
    return {value, half_ * value / s};
  }

  Jet rise(double s, Jet at_s, double step) const override {
    if (p_ == 1) {
      const double after = std::sqrt(s + step);
      const double share = step / (after * (after + at_s.value));
      return {share * after, -share * at_s.slope};
    }
    const double growth = std::expm1(half_ * std::log1p(step / s));
    return {at_s.value * growth, at_s.slope * (growth * s - step) / (s + step)};
  }

  double curvature(double s, Jet at_s) const override { return (half_ - 1) * at_s.slope / s; }

  // At an angle θ to the radius it is p (p − 2) r^(p−3) cos θ ((p − 1) cos² θ + 3 sin² θ).
  double third_derivative(double nearest, double farthest) const override {
    const double r = p_ < 3 ? nearest : farthest;
    return p_ * std::abs(p_ - 2) * (p_ + 0.16) * at(r * r).value / (r * r * r);
  }

 private:
  double p_, half_;
};

}  // namespace sdot
