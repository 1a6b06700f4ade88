// A cost other than the quadratic one. It is a convex, rising function of the distance, written as
// a function F of the squared distance s in the box frame.
#pragma once

#include "base/vec.h"

namespace sdot {

class Cost {
 public:
  struct Jet {
    double value, slope;  // F and F′
  };

  virtual ~Cost() = default;

  virtual Jet at(double s) const = 0;
  // What both gain from s to s + step, with all their digits. The step is less than s / 8.
  virtual Jet rise(double s, Jet at_s, double step) const = 0;
  virtual double curvature(double s, Jet at_s) const = 0;  // F″
  // A bound on the third derivative in the place, in any direction, between two distances.
  virtual double third_derivative(double nearest, double farthest) const = 0;

  double scale = 1;  // the caller's cost over this one
  // Over this share of the distance to the point, the cost is close to a polynomial of low degree.
  double reach = 1;
  double least_mass = 0;  // of a cell that float64 can resolve, if this cost raises that limit
};

// Nearer than this, a place is at the point within rounding. It keeps the derivatives finite.
inline constexpr double least_square = epsilon * epsilon;

// The cost from one place to one point.
struct CostSample {
  CostSample() = default;
  CostSample(const Cost& cost, Vec3 from_point)
      : arm(from_point), s(norm2(arm) + least_square), jet(cost.at(s)) {}

  Vec3 gradient() const { return 2 * jet.slope * arm; }  // in the place

  Vec3 arm;  // from the point to the place
  double s;
  Cost::Jet jet;
};

// By how much the cost to another point is higher. It keeps its digits however close the two are.
struct CostGap {
  CostGap(const Cost& cost, const CostSample& own, Vec3 to_other) {
    const Vec3 arm = own.arm - to_other;
    const double step = -dot(to_other, arm + own.arm);
    s = norm2(arm) + least_square;
    if (8 * std::abs(step) < own.s) {
      const Cost::Jet rise = cost.rise(own.s, own.jet, step);
      value = rise.value, slope = own.jet.slope + rise.slope;
      gradient = 2 * (rise.slope * own.arm - slope * to_other);
    } else {
      const Cost::Jet other = cost.at(s);
      value = other.value - own.jet.value, slope = other.slope;
      gradient = 2 * slope * arm - own.gradient();
    }
  }

  double value;
  Vec3 gradient;    // in the place
  double s, slope;  // of the other point's own cost
};

template <int D>
Vec3 in_space(Vec<D> v) {
  return {v.x, v.y, D == 3 ? v[D - 1] : 0};
}

template <int D>
Vec<D> from_space(Vec3 v) {
  Vec<D> found;
  for (int k = 0; k < D; ++k) found[k] = v[k];
  return found;
}

template <int D>
double gap_at(const Cost& cost, Vec<D> place, Vec<D> point, Vec<D> to_other) {
  return CostGap(cost, {cost, in_space(place - point)}, in_space(to_other)).value;
}

}  // namespace sdot
