// The distance itself, which is the cost of W1. Its facets are conics, and its bounds need only
// square roots, so both have closed forms that vector instructions can evaluate.
#pragma once

#include "costs/power.h"

namespace sdot {

class DistanceCost final : public PowerCost {
 public:
  explicit DistanceCost(double unit = 1) : PowerCost(1, unit) {
    steepest = 1, has_ties = true, face_length = 4;
  }

  std::shared_ptr<const Cost> in_units_of(double length) const override {
    return std::make_shared<DistanceCost>(unit_ * length);
  }
  // Along a line, all plans that move mass the same way cost the same.
  std::shared_ptr<const Cost> with_ties_broken(double share) const override {
    return std::make_shared<PowerCost>(1 + share, unit_);
  }
  Jet at(double s) const override;
  Jet rise(double s, Jet at_s, double step) const override;
  void at_all(const double* s, int size, double* values, double* slopes) const override;
  std::unique_ptr<Bounds> bounds() const override;
  std::unique_ptr<CellClipper> clipper(double accuracy, bool for_segments) const override;
};

}  // namespace sdot
