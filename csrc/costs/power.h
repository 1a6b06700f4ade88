// The distance to the power p, for p ≥ 1.
#pragma once

#include "costs/curved.h"

namespace sdot {

// The quickest class for that power.
std::shared_ptr<const Cost> power_cost(double p);

class PowerCost : public CurvedCost {
 public:
  // `unit` is the caller's length for one.
  explicit PowerCost(double p, double unit = 1);

  std::shared_ptr<const Cost> in_units_of(double length) const override;
  Jet at(double s) const override;
  Jet rise(double s, Jet at_s, double step) const override;
  double curvature(double s, Jet at_s) const override;
  double third_derivative(double nearest, double farthest) const override;

 protected:
  const double p_, unit_;
};

}  // namespace sdot
