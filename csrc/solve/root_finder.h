// Roots of rising functions. Those that may be flat or jump, as the mass of a cell does with its
// weight, take regula falsi, with a bisection in every third step. Smooth ones take Newton's
// method.
#pragma once

#include "base/site.h"

namespace sdot {

// Two points (x, y) of such a function, between which it passes the value that is sought.
struct Bracket {
  Vec2 low, high;

  // Where the chord has that value.
  double interpolate(double y) const {
    return at(std::clamp((y - low.y) / std::max(high.y - low.y, tiny), 0.0, 1.0));
  }
  // While the lower end is zero the function may not have begun to rise, and a chord says little.
  double next_trial(double y, int step) const {
    return step % 3 < 2 && (step == 0 || low.y > 0) ? interpolate(y) : at(0.5);
  }
  double at(double share) const { return low.x + share * (high.x - low.x); }
};

// Finds the weight at which a cell holds about `goal`. It works on the cell's radius: the root of
// its mass over the goal, which is close to linear in the weight once the cell has any mass.
struct RootFinder {
  // Newton's method corrects an error of a third in the mass along with all others.
  static constexpr double too_small = 0.8, too_large = 1.15;
  static constexpr double growth = 3;  // of the step, until it passes the goal
  // Enough to cover the range of the weights, and then all their digits.
  static constexpr int max_growths = 200, max_trials = 120;

  double goal;
  Weight bound{infinity, 0};  // no weight goes above it
  int attempt = 0;            // how often the cell was raised before

  double radius_of(double mass) const { return std::sqrt(std::max(mass, 0.0) / goal); }

  // Narrows a bracket of radii, and returns its upper end.
  template <class MassAt>
  double narrow(Bracket bracket, MassAt mass_at) const {
    Vec2 above = bracket.high;  // the upper end before the present one
    for (int step = 0; step < max_trials && bracket.high.y > too_large; ++step) {
      if (bracket.at(0.5) == bracket.low.x || bracket.at(0.5) == bracket.high.x) break;  // a jump
      double x = bracket.next_trial(1, step);
      // Without any mass at the lower end, the secant through two upper ones says more.
      if (const Vec2 way = above - bracket.high; bracket.low.y == 0 && way.y > 0 && step % 3 < 2) {
        const double next = bracket.high.x - (bracket.high.y - 1) / way.y * way.x;
        x = bracket.low.x < next && next < bracket.high.x ? next : x;
      }
      const double radius = radius_of(mass_at(x));
      if (radius >= too_small) above = bracket.high;
      (radius < too_small ? bracket.low : bracket.high) = {x, radius};
    }
    return bracket.high.x;
  }

  // Searches upwards from a weight. `guess` is at the rise that it will take.
  template <class MassAt>
  Weight solve(Weight from, double guess, MassAt mass_at) const {
    const auto after = [&](double rise) { return mass_at(from + rise); };
    Bracket bracket{{0, radius_of(after(0))}, {guess, 0}};
    if (bracket.low.y >= too_small) return from;
    if (bound.high < infinity && radius_of(mass_at(bound)) <= too_large) return bound;
    for (int k = 0; k < max_growths; ++k, bracket.high.x *= growth) {
      if ((bracket.high.y = radius_of(after(bracket.high.x))) >= too_small) break;
      bracket.low = bracket.high;
    }
    const double rise = narrow(bracket, after);
    return bound - from > rise ? from + rise : bound;
  }
};

// A root of a function that rises through zero between two arguments, by Newton's method within a
// shrinking bracket. `function` returns the value and the slope, and was last called at the root.
template <class Function>
void find_root(double low, double high, double x, double tolerance, Function function) {
  for (int k = 0; k < 80; ++k) {
    const auto [value, slope] = function(x);
    (value < 0 ? low : high) = x;
    const double step = value / slope;
    if (value == 0 || std::abs(step) <= tolerance || high - low <= tolerance) return;
    x = low < x - step && x - step < high && k % 8 < 7 ? x - step : (low + high) / 2;
  }
}

// A weight at which a site surely has no cell anywhere within 2 of the origin, and so in the box.
template <int D>
Weight weight_without_cell(Vec<D> position, const Site<D>& other) {
  const double distance = norm(other.position - position);
  return other.weight + -4 * distance * (distance + norm(other.position) + 2);
}

}  // namespace sdot
