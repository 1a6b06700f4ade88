// Finds all the places where a bisector crosses an edge, which is straight or part of another.
#pragma once

#include "costs/general/bisector.h"

namespace sdot {

// A place on the edge, with the excess over the new rival and that over the edge's own.
struct EdgePoint {
  Excess rival, own;
};

// Along the edge the excess is close to Hermite's cubic. The edge is halved until that shows, with
// a margin for its error, that the excess keeps its sign or is monotone.
class CrossingFinder {
 public:
  // `own` is null for a straight edge.
  CrossingFinder(const Focus& focus, const Bisector& rival, const Bisector* own)
      : focus_(focus), rival_(rival), own_(own) {}

  // Appends them in order. Their number is odd just if the ends lie on different sides.
  void find(const EdgePoint& from, const EdgePoint& to, std::vector<EdgePoint>& found) const {
    const Chord chord = chord_of(from, to);
    if (std::isnan(from.rival.value)) return;  // no halving would ever resolve that
    if (!is_resolved(from.rival, to.rival, from.own, to.own, chord)) {
      const EdgePoint middle = at(chord, 0.5);
      // An edge that is all rounding may not get shorter by being halved.
      const auto is_near = [&](const EdgePoint& end) {
        return 2 * norm2(end.own.place - middle.own.place) < square(chord.length);
      };
      if (is_near(from) && is_near(to)) return find(from, middle, found), find(middle, to, found);
    }
    if ((from.rival.value > 0) != (to.rival.value > 0)) found.push_back(root(from, to, chord));
  }

  // Whether the ends show all crossings. The last two are the excesses over the edge's own rival.
  bool is_resolved(const Excess& a, const Excess& b, const Excess& own_a, const Excess& own_b,
                   const Chord& chord) const {
    const double nearest =
        std::min(std::min(a.nearest, b.nearest), std::min(own_a.nearest, own_b.nearest));
    const double squared_share = square(chord.length) / (square(focus_.cost->reach) * nearest);
    if (squared_share > 1) return is_short(chord) || is_far_from_zero(a, b, chord.length);
    // On the edge, the excess over one rival is also the difference of the two, which is the
    // gentler function if they are close together.
    const double steepest = std::max(norm2(a.gradient), norm2(b.gradient));
    const double gentler = std::min(
        steepest, std::max(norm2(a.gradient - own_a.gradient), norm2(b.gradient - own_b.gradient)));
    const double bend = std::max(squared_share, square(chord.turn()));
    const double margin = 0.1 * chord.length * bend * std::sqrt(gentler * bend);
    const double second = a.value + slope_along(chord, chord.first_slope, a.gradient) / 3,
                 third = b.value - slope_along(chord, chord.last_slope, b.gradient) / 3;
    if (std::max(std::max(a.value, second), std::max(third, b.value)) < -margin) return true;
    if (std::min(std::min(a.value, second), std::min(third, b.value)) > margin) return true;
    const auto [least_rise, most_rise] =
        std::minmax({second - a.value, third - second, b.value - third});
    return most_rise < -margin || least_rise > margin || is_short(chord) ||
           most_rise - least_rise + margin <=
               std::max(std::sqrt(steepest) * corner_shift, rival_.noise(a));
  }

 private:
  Chord chord_of(const EdgePoint& from, const EdgePoint& to) const {
    return own_ ? Chord(from.own, to.own) : Chord(from.own.place, to.own.place);
  }

  // A thin cell may cross even a very short edge twice.
  bool is_short(const Chord& chord) const {
    return chord.length <= std::max(corner_shift, 64 * epsilon * max_norm(chord.start));
  }

  // Near a site, only the slopes of the two costs bound anything. They are greatest at the ends.
  bool is_far_from_zero(const Excess& a, const Excess& b, double length) const {
    return a.value * b.value > 0 &&
           std::abs(a.value + b.value) > 1.3 * length * std::max(a.steepness(), b.steepness());
  }

  EdgePoint at(const Chord& chord, double t) const {
    EdgePoint point;
    point.own = own_ ? chord.on(*own_, focus_, t) : Excess{chord.guess(t)};
    point.rival = rival_.at(focus_, point.own.place);
    return point;
  }

  static double slope_along(const Chord& chord, double rise, Vec2 gradient) {
    return dot(gradient, chord.span) + rise * cross(chord.span, gradient);
  }

  EdgePoint root(const EdgePoint& from, const EdgePoint& to, const Chord& chord) const {
    const double sign = to.rival.value > 0 ? 1 : -1;
    const double share = from.rival.value / (from.rival.value - to.rival.value);
    EdgePoint point;
    const double tolerance = std::max(corner_shift / chord.length, 4 * epsilon);
    find_root(0, 1, share, tolerance, [&](double t) {
      point = at(chord, t);
      const double rise = own_ ? chord.slope_at(point.own.gradient) : 0;
      const double value = point.rival.value;
      return Vec2{std::abs(value) <= rival_.noise(point.rival) / 4 ? 0 : sign * value,
                  sign * slope_along(chord, rise, point.rival.gradient)};
    });
    return point;
  }

  const Focus& focus_;
  const Bisector& rival_;
  const Bisector* const own_;
};

}  // namespace sdot
