// The squared distance. Its cells are those of a power diagram, and their facets are flat.
#pragma once

#include "diagrams/culling.h"
#include "solve/cost.h"

namespace sdot {

class QuadraticCost final : public Cost {
 public:
  explicit QuadraticCost(double unit = 1) : unit_(unit) {
    scale = square(unit), margin = 0.1, is_quadratic = true;
  }

  std::shared_ptr<const Cost> in_units_of(double length) const override {
    return std::make_shared<QuadraticCost>(unit_ * length);
  }
  Jet at(double s) const override { return {s, 1}; }
  Jet rise(double, Jet, double step) const override { return {step, 0}; }
  std::unique_ptr<Bounds> bounds() const override { return std::make_unique<Culler>(); }

 private:
  double unit_;
};

}  // namespace sdot
