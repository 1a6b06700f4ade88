// A facet of the distance on a flat face.
//
// Lift each place x of the face to (x, r), where r is its distance to the own site. A rival with a
// lead δ in weight wins where its squared distance is below (r + δ)², and that is linear in x and
// r. So a cell is a part of a hyperboloid that planes cut out, and its facets are conics
// (Aurenhammer 1987). Lifted places have r less its value at the face's origin, for the digits.
#pragma once

#include "costs/arc.h"
#include "solve/cost.h"

namespace sdot {

inline Vec2 flat(Vec3 v) { return {v.x, v.y}; }

// The own site, in the coordinates of a face.
struct Apex {
  Vec3 lifted(Vec2 x) const {
    return {x.x, x.y, dot(x, x - 2 * foot) / (std::sqrt(norm2(x - foot) + height2) + distance)};
  }

  Vec2 foot;
  double height2;   // squared
  double distance;  // to the origin
};

// The cell lies where this is not negative.
struct HalfSpace {
  double at(Vec3 x) const { return level + dot(normal, x); }

  Vec3 normal;
  double level;
};

// A lifted arc, as a rational Bézier curve. On a hyperbola, the weight is the cosh of half the
// angle that it spans.
struct LiftedArc {
  // The part between two times, each given as (1 − t, t). That keeps the digits at both ends.
  LiftedArc part(Vec2 u, Vec2 v) const {
    const auto blossom = [&](Vec2 a, Vec2 b) {
      const Vec3 shares{a.x * b.x, (a.x * b.y + a.y * b.x) * weight, a.y * b.y};
      const double sum = shares.x + shares.y + shares.z;
      return std::pair{(1 / sum) * combine(points, shares), sum};
    };
    const auto [from, first] = blossom(u, u);
    const auto [control, middle] = blossom(u, v);
    const auto [to, last] = blossom(v, v);
    const double scale = 1 / std::sqrt(first * last);
    return {{from, control, to}, middle * scale, span * cross(u, v) * scale, rival};
  }

  std::array<Vec3, 3> points;  // the start, the control point and the end
  double weight;
  double span;  // the sinh of half that angle, over the plane's Lorentz norm
  int rival;
};

// Where a plane meets the hyperboloid. The conic is symmetric about an axis through the foot.
class Conic {
 public:
  // `offset` is the plane's normal times the way from the cone's apex to any of its points.
  Conic(const Apex& apex, const HalfSpace& plane, double offset)
      : apex_(apex),
        normal_(plane.normal),
        level_(plane.level),
        offset_(offset),
        slope_(norm(flat(normal_))),
        openness_((slope_ - normal_.z) * (slope_ + normal_.z)),
        axis_(slope_ > tiny ? (1 / slope_) * flat(normal_) : Vec2{1, 0}) {}

  bool is_closed() const { return openness_ < 0; }
  double across(Vec3 x) const { return cross(axis_, flat(x) - apex_.foot); }
  // With the cell on its left, the conic comes towards the site on the left of the axis, and leaves
  // on the right. These pairs rise on the way.
  std::pair<bool, double> order_of(Vec3 x) const {
    const double outwards = slope_ * x.z - normal_.z * dot(axis_, flat(x));
    return across(x) > 0 ? std::pair{false, -outwards} : std::pair{true, outwards};
  }

  // Where an ellipse meets its axis: nearest to the site, and then farthest. Returns whether there
  // is any ellipse.
  bool find_vertices(std::array<Vec3, 2>& found) const {
    const double along = dot(axis_, apex_.foot), lift = -level_ / normal_.z,
                 tilt = -slope_ / normal_.z;
    const Vec2 base = apex_.foot - along * axis_;
    const double a = openness_ / square(normal_.z), b = tilt * (lift + apex_.distance) + along,
                 c = lift * (lift + 2 * apex_.distance) + norm2(base);
    const double discriminant = b * b - a * c,
                 root = -(b + std::copysign(std::sqrt(std::max(discriminant, 0.0)) + tiny, b));
    const auto [low, high] = std::minmax({root / a, c / root});
    for (const int k : {0, 1}) {
      const double u = (k == 1) == (normal_.z < 0) ? high : low;
      found[k] = {base.x + u * axis_.x, base.y + u * axis_.y, lift + tilt * u};
    }
    return discriminant > 0 && found[1].z + apex_.distance > 0;
  }

  // The shorter arc between two of its points. Its weight is zero if that is half an ellipse.
  LiftedArc arc(Vec3 from, Vec3 to, int rival) const {
    const double size =
        std::max(openness_ * apex_.height2 + square(offset_), square(epsilon * offset_)) +
        square(tiny);
    const double bend = openness_ / size, first = across(from), last = across(to);
    double chord;  // the square of half its Lorentz length, by a formula that does not cancel
    if (is_closed()) {
      chord =
          (square(last - first) - openness_ * square(dot(axis_, flat(to - from)) / normal_.z)) / 4;
    } else {
      const double roots = std::sqrt((1 + bend * first * first) * (1 + bend * last * last)),
                   mixed = bend * first * last;
      chord = mixed > -1 ? square(last - first) / (2 * (roots + mixed + 1))
                         : (roots - mixed - 1) / (2 * bend);
    }
    const double squared = 1 + bend * chord;
    const Vec3 middle = 0.5 * (from + to),
               arm = middle - Vec3{apex_.foot.x, apex_.foot.y, -apex_.distance};
    const Vec3 from_centre = openness_ * arm - offset_ * Vec3{normal_.x, normal_.y, -normal_.z};
    return {{from, middle - chord / (size * squared) * from_centre, to},
            std::sqrt(std::max(squared, 0.0)),
            std::sqrt(chord / size),
            rival};
  }

  // The middle of an ellipse's arc that keeps to one side of the axis.
  Vec3 shoulder(Vec3 from, Vec3 to, bool is_right) const {
    const Vec3 middle = 0.5 * (from + to), half = 0.5 * (to - from);
    Vec3 way = cross(normal_, {-half.x, -half.y, half.z});  // conjugate to the chord
    if ((cross(axis_, flat(way)) < 0) != is_right) way = -1 * way;
    const double a = norm2(flat(way)) - square(way.z),
                 c = std::max(norm2(flat(half)) - square(half.z), 0.0),
                 b = dot(apex_.foot - flat(middle), flat(way)) +
                     (middle.z + apex_.distance) * way.z;
    return a > 0 ? middle + (b + std::sqrt(b * b + a * c)) / a * way : middle;
  }

 private:
  const Apex& apex_;
  const Vec3 normal_;
  const double level_, offset_, slope_;
  const double openness_;  // the square of the normal's Lorentz norm
  const Vec2 axis_;
};

}  // namespace sdot
