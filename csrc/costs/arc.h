// A part of the boundary of a curved cell.
#pragma once

#include "base/vec.h"

namespace sdot {

inline Vec2 left_of(Vec2 v) { return {-v.y, v.x}; }

// It runs from `start` to `end` as t goes from 0 to 1, with the cell on its left. It is straight,
// or a quintic over its chord, or a conic in the form of a rational Bézier curve.
struct CurvedArc {
  // The place and its derivative in t, axis by axis, for one time or for a vector of them.
  template <class Time>
  std::array<Time, 4> coordinates_at(Time t) const {
    const Time u = t - 0.5, bump = t * (1 - t);
    const Vec2 span = end - start;
    if (weight) {
      const Time share = Time(1) / (1 + 2 * (weight - 1) * bump);
      const Time x = share * (2 * pull.x * bump + span.x * t * t),
                 y = share * (2 * pull.y * bump + span.y * t * t);
      return {start.x + x, start.y + y,
              2 * share * (span.x * t - 2 * u * (pull.x - (weight - 1) * x)),
              2 * share * (span.y * t - 2 * u * (pull.y - (weight - 1) * y))};
    }
    if (rival < 0) return {start.x + span.x * t, start.y + span.y * t, span.x, span.y};
    const Time cubic = heights[0] + u * (heights[1] + u * (heights[2] + u * heights[3]));
    const Time height = bump * cubic,
               slope =
                   bump * (heights[1] + u * (2 * heights[2] + 3 * heights[3] * u)) - 2 * u * cubic;
    return {start.x + span.x * t - span.y * height, start.y + span.y * t + span.x * height,
            span.x - span.y * slope, span.y + span.x * slope};
  }
  std::array<Vec2, 2> at(double t) const {
    const auto [x, y, dx, dy] = coordinates_at(t);
    return {{{x, y}, {dx, dy}}};
  }

  // When a coordinate passes a level in that direction, unless it is a quintic.
  double time_at(int axis, double level, double sign) const {
    const double c = start[axis] - level, span = end[axis] - start[axis];
    if (!weight) return -c / span;
    const double b = 2 * ((weight - 1) * c + pull[axis]), a = span - b;
    const double root = sign * std::sqrt(std::max(b * b - 4 * a * c, 0.0)) + sign * tiny;
    return b * sign >= 0 ? -2 * c / (b + root) : (root - b) / (2 * a);
  }

  // dσ / |∇ excess| over dt. For a quintic it is only near enough for Newton's method.
  template <class Time>
  Time rate(Time t) const {
    const Time first = (1 - t) * (1 - t), middle = 2 * t * (1 - t), last = t * t;
    const auto of = [&](Vec3 terms) { return terms.x * first + terms.y * middle + terms.z * last; };
    const Time sum = 1 + (weight - 1) * middle;
    return weight ? of(rates) * of(factors) / (sum * sum * sum) : of(rates);
  }

  // About how far it strays from its chord.
  double bulge() const {
    const Vec2 span = end - start;
    if (weight) return std::abs(cross(span, pull)) / (norm(span) + tiny) / (1 + weight);
    return norm(span) * (std::abs(heights[0]) + std::abs(heights[1])) / 4;
  }

  // A straight arc across the tip of a thin cell leaves the bisector, and may meet a flat place.
  double steepness(Vec2 gradient) const { return std::max(norm(gradient), least_steepness); }

  Vec2 start, end;
  int rival = -1;                   // on the other side; none on a side of the face
  std::array<double, 4> heights{};  // of a quintic, in lengths of the chord, over t (1 − t)
  double weight = 0;                // of a conic's control point
  Vec2 pull{};                      // the way from the start to that point, times its weight
  Vec3 rates{}, factors{};          // in Bernstein's basis
  double noise = 0;                 // in the excess, with the error of the curve
  double least_steepness = tiny;
};

}  // namespace sdot
