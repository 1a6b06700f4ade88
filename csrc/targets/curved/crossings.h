// Finds all the places where a bisector crosses an edge, which is straight or part of another.
#pragma once

#include "targets/curved/bisector.h"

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
    if (!is_resolved(from, to, chord)) {
      const EdgePoint middle = at(chord, 0.5);
      find(from, middle, found), find(middle, to, found);
    } else if ((from.rival.value > 0) != (to.rival.value > 0)) {
      found.push_back(root(from, to, chord));
    }
  }

 private:
  Chord chord_of(const EdgePoint& from, const EdgePoint& to) const {
    if (own_) return {from.own, to.own};
    Chord straight(from.rival, to.rival);
    straight.first_slope = straight.last_slope = 0;
    return straight;
  }

  EdgePoint at(const Chord& chord, double t) const {
    EdgePoint point;
    point.own = own_ ? chord.on(*own_, focus_, t) : Excess{chord.guess(t), 0, {}, infinity, 0};
    point.rival = rival_.at(focus_, point.own.place);
    return point;
  }

  static double slope_along(const Chord& chord, double rise, Vec2 gradient) {
    return dot(gradient, chord.span) + rise * cross(chord.span, gradient);
  }

  bool is_resolved(const EdgePoint& from, const EdgePoint& to, const Chord& chord) const {
    if (chord.length <= std::max(focus_.precision.shortest, 64 * epsilon * max_norm(chord.start)))
      return true;
    const Excess &a = from.rival, &b = to.rival;
    const double nearest = std::min({a.nearest, b.nearest, from.own.nearest, to.own.nearest});
    const double share = chord.length / (focus_.cost->reach * std::sqrt(nearest));
    if (share > 1) {  // a site is near, and only the slopes of the costs themselves bound anything
      const auto steepness = [&](const Excess& at) {
        return at.slopes * (std::sqrt(at.nearest) + norm(rival_.offset));
      };
      return a.value * b.value > 0 && std::abs(a.value + b.value) >
                                          2.5 * chord.length * std::max(steepness(a), steepness(b));
    }
    // On the edge, the excess over one rival is also the difference of the two, which is the
    // gentler function if they are close together.
    const double steepest = std::max(norm(a.gradient), norm(b.gradient));
    const double gentler = std::min(steepest, std::max(norm(a.gradient - from.own.gradient),
                                                       norm(b.gradient - to.own.gradient)));
    const double bend = std::max(share, chord.turn());
    const double margin = 0.1 * chord.length * gentler * bend * bend * bend;
    const double second = a.value + slope_along(chord, chord.first_slope, a.gradient) / 3,
                 third = b.value - slope_along(chord, chord.last_slope, b.gradient) / 3;
    const auto [least, most] = std::minmax({a.value, second, third, b.value});
    if (most < -margin || least > margin) return true;
    const auto [least_rise, most_rise] =
        std::minmax({second - a.value, third - second, b.value - third});
    if (most_rise < -margin || least_rise > margin) return true;
    return most_rise - least_rise + margin <=
           std::max(steepest * focus_.precision.shift, rival_.noise(a));
  }

  EdgePoint root(const EdgePoint& from, const EdgePoint& to, const Chord& chord) const {
    const double sign = to.rival.value > 0 ? 1 : -1;
    const double share = from.rival.value / (from.rival.value - to.rival.value);
    EdgePoint point;
    const double tolerance = std::max(focus_.precision.shift / chord.length, 4 * epsilon);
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
