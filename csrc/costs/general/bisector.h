// Where two sites have equal power, on one face.
//
// The cost depends on the distance alone. So the curve is symmetric about the axis through the two
// sites' feet, and each half of it meets each circle around the first foot at most once.
#pragma once

#include <utility>

#include "costs/curved.h"
#include "solve/root_finder.h"

namespace sdot {

// A corner may be misplaced by the first, and a part of a facet counts as straight below the
// second.
inline constexpr double corner_shift = 1e-16, shortest_arc = 1e-11;

// The site whose cell is being made, in the coordinates of a face.
struct Focus {
  CostSample sample(Vec2 x) const { return {*cost, {x.x - foot.x, x.y - foot.y, -height}}; }

  const CurvedCost* cost;
  Vec2 foot;
  double height;
};

// The own power less a rival's. The cell lies where it is negative.
struct Excess {
  // The slopes of the two costs, added.
  double steepness() const {
    return 2 * (own_slope * std::sqrt(own_s) + rival_slope * std::sqrt(rival_s));
  }

  Vec2 place;
  double value = 0;
  Vec2 gradient{};
  double nearest = infinity;                                      // the lesser of the next two
  double own_s = 0, rival_s = 0, own_slope = 0, rival_slope = 0;  // squared distances, and F′
};

struct Bisector {
  Excess at(const Focus& focus, Vec2 x, const CostSample& own) const {
    if (is_ball)
      return {x,
              lead + own.jet.value,
              {own.gradient().x, own.gradient().y},
              own.s,
              own.s,
              own.s,
              own.jet.slope,
              0};
    const CostGap gap(*focus.cost, own, offset);
    return {x,
            lead - gap.value,
            {-gap.gradient.x, -gap.gradient.y},
            std::min(own.s, gap.s),
            own.s,
            gap.s,
            own.jet.slope,
            gap.slope};
  }
  Excess at(const Focus& focus, Vec2 x) const { return at(focus, x, focus.sample(x)); }

  // A bound on the rounding in the excess, near where it is zero.
  double noise(const Excess& excess) const {
    const double pull =
        max_norm(offset) * (excess.own_slope + excess.rival_slope) * std::sqrt(excess.nearest);
    return 4 * epsilon *
           (4 * std::abs(lead) + pull + max_norm(excess.gradient) * max_norm(excess.place));
  }

  // Newton's method along a unit direction. Returns whether it has reached the curve.
  bool project(const Focus& focus, Vec2 x, Vec2 way, double farthest, Excess& found) const {
    double before = infinity;
    for (int k = 0; k < 12; ++k) {
      found = at(focus, x);
      const double step = found.value / dot(found.gradient, way);
      if (!((farthest -= std::abs(step)) > 0)) return false;
      found.place = x -= step * way;
      if (std::abs(step) <= 4 * corner_shift || std::abs(found.value) <= noise(found)) return true;
      // After so short a step, all that can be left is rounding which that bound has missed.
      if (std::exchange(before, std::abs(step)) < 1e-7 * farthest) return true;
    }
    return false;
  }

  int site;
  Vec3 offset;           // from the own site to the rival
  double lead;           // the rival's weight less the own
  bool is_ball = false;  // whose rival has no cost and no weight
};

// A part of a bisector that is nearly straight, seen as a graph over its chord. It runs with the
// cell on its left.
struct Chord {
  Chord(Vec2 from, Vec2 to) : start(from), span(to - from), length(norm(span)) {}
  Chord(const Excess& from, const Excess& to) : Chord(from.place, to.place) {
    first_slope = slope_at(from.gradient), last_slope = slope_at(to.gradient);
  }

  double slope_at(Vec2 gradient) const {
    const double slope = -dot(gradient, span) / cross(span, gradient);
    return std::abs(slope) < 2 ? slope : 0;  // or the chord is too short to have a direction
  }
  double turn() const { return std::abs(first_slope) + std::abs(last_slope); }
  // By Hermite's cubic, in lengths of the chord.
  double height(double t) const { return t * (1 - t) * (first_slope * (1 - t) - last_slope * t); }
  Vec2 guess(double t) const { return start + t * span + height(t) * left_of(span); }

  // Where that fails, the guess stands in for the curve.
  Excess on(const Bisector& bisector, const Focus& focus, double t) const {
    Excess found;
    if (length > shortest_arc &&
        bisector.project(focus, guess(t), left_of(span) / length, length, found))
      return found;
    return bisector.at(focus, guess(t));
  }

  Vec2 start, span;
  double length, first_slope = 0, last_slope = 0;
};

}  // namespace sdot
