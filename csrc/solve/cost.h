// The cost of carrying mass. It is a convex, rising function of the distance, written as a function
// F of the squared distance s. The classes are in csrc/costs.
#pragma once

#include <memory>

#include "base/vec.h"

namespace sdot {

class Bounds;

class Cost {
 public:
  struct Jet {
    double value, slope;  // F and F′
  };

  virtual ~Cost() = default;

  // The same cost for the box frame, in which that length of the caller's counts as one.
  virtual std::shared_ptr<const Cost> in_units_of(double length) const = 0;
  // A cost that differs from it by about that share, and is strictly convex if it is not.
  virtual std::shared_ptr<const Cost> with_ties_broken(double /*share*/) const {
    return in_units_of(1);
  }

  virtual Jet at(double s) const = 0;
  // What both gain from s to s + step, with all their digits. The step is less than s / 8.
  virtual Jet rise(double s, Jet at_s, double step) const = 0;
  // What a traversal needs to cull sites. Each thread has its own.
  virtual std::unique_ptr<Bounds> bounds() const = 0;

  double scale = 1;            // the caller's cost over this one
  double least_mass = 0;       // of a cell that float64 can resolve, if this cost raises that limit
  double steepest = infinity;  // a bound on its slope in the distance
  double margin = 0;       // of a cell's squared width, by which it pays to keep more candidates
  double face_length = 1;  // in cells, at which its clipper is quickest
  // If so, its facets are flat, and shifting or scaling the cloud leaves the optimal cells alone.
  bool is_quadratic = false;
  bool has_ties = false;  // along the line through two sites, since it is not strictly convex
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

// Half the gradient of the cost, in the point.
template <int D>
Vec<D> lever_at(const Cost& cost, Vec<D> place, Vec<D> point) {
  return cost.at(norm2(point - place) + least_square).slope * (point - place);
}

template <int D>
double gap_at(const Cost& cost, Vec<D> place, Vec<D> point, Vec<D> to_other) {
  return CostGap(cost, {cost, in_space(place - point)}, in_space(to_other)).value;
}

}  // namespace sdot
