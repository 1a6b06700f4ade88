#include "costs/power.h"

#include "costs/distance.h"
#include "costs/quadratic.h"

namespace sdot {

std::shared_ptr<const Cost> power_cost(double p) {
  if (p == 1) return std::make_shared<DistanceCost>();
  if (p == 2) return std::make_shared<QuadraticCost>();
  return std::make_shared<PowerCost>(p);
}

PowerCost::PowerCost(double p, double unit) : p_(p), unit_(unit) {
  scale = std::pow(unit, p), reach = std::min(1.0, 3 / p);
  // A small cell is then a thin ray, whose weight is the square of its mass from that of no cell.
  if (p < 1.001) least_mass = 1e-7;
}

std::shared_ptr<const Cost> PowerCost::in_units_of(double length) const {
  return std::make_shared<PowerCost>(p_, unit_ * length);
}

Cost::Jet PowerCost::at(double s) const {
  const double value = std::pow(s, p_ / 2);
  return {value, p_ / 2 * value / s};
}

Cost::Jet PowerCost::rise(double s, Jet at_s, double step) const {
  const double growth = std::expm1(p_ / 2 * std::log1p(step / s));
  return {at_s.value * growth, at_s.slope * (growth * s - step) / (s + step)};
}

double PowerCost::curvature(double s, Jet at_s) const { return (p_ / 2 - 1) * at_s.slope / s; }

// At an angle θ to the radius it is p (p − 2) r^(p−3) cos θ ((p − 1) cos² θ + 3 sin² θ).
double PowerCost::third_derivative(double nearest, double farthest) const {
  const double r = p_ < 3 ? nearest : farthest;
  return p_ * std::abs(p_ - 2) * (p_ + 0.16) * at(r * r).value / (r * r * r);
}

}  // namespace sdot
