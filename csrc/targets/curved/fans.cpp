#include "targets/curved/fans.h"

#include <tuple>

namespace sdot {
namespace {

constexpr int fewest_points = 2, deepest = 24;
constexpr double ring_ratio = 3;  // of the radii between which one rule is used along a ray
// If the centre is nearer to the site than this share of a ray, it is taken to be the site.
constexpr double at_site = 1e-7;

}  // namespace

// With n points, Gauss's rule errs by about (length / 4 distance)^2n. Here the area of the fan and
// the density's slope use up about one and a half of those powers.
FanRule::FanRule(double accuracy) {
  for (int n = fewest_points; n <= most_gauss_points; ++n) {
    const double ratio = std::pow(accuracy, 1 / (2 * n - 1.5));
    longest_[n] = std::min(4 * ratio / (1 - ratio * ratio), ring_ratio);
  }
}

int FanRule::points_for(double share) const {
  int points = fewest_points;
  while (points < most_gauss_points && share > longest_[points]) ++points;
  return points;
}

void FanRule::cut(const Sheet& sheet, const std::vector<CurvedArc>& arcs) {
  sides_.clear(), crossings_[0].clear(), crossings_[1].clear();
  low_ = {infinity, infinity}, high_ = -1 * low_;
  for (int k = 0; k < count(arcs); ++k) {
    const CurvedArc& arc = arcs[k];
    const double bulge = norm(arc.end - arc.start) * std::abs(arc.heights[0]) / 2;
    for (int axis : {0, 1}) {
      low_[axis] = std::min(low_[axis], std::min(arc.start[axis], arc.end[axis]) - bulge);
      high_[axis] = std::max(high_[axis], std::max(arc.start[axis], arc.end[axis]) + bulge);
    }
    const auto part = [&](PatchIndex patch, double begin, double end) {
      sides_.push_back({patch, k, {begin, 0}, {end, 0}});
    };
    walk(sheet, arc, part, [&](int axis, int line, double t, int direction) {
      const double along = sheet.to_grid(arc.at(t)[0])[1 - axis];
      crossings_[axis].push_back({line, along, axis ? -direction : direction});
    });
  }
  for (int axis : {0, 1}) cut_lines(sheet, axis);
}

// Within the cell, a line of the grid bounds the patches on both of its sides.
void FanRule::cut_lines(const Sheet& sheet, int axis) {
  std::vector<LineCrossing>& crossings = crossings_[axis];
  std::sort(crossings.begin(), crossings.end(), [](const LineCrossing& a, const LineCrossing& b) {
    return std::tie(a.line, a.along) < std::tie(b.line, b.along);
  });
  const int other = 1 - axis, last = sheet.patches[other] - 1;
  for (int k = 0, winding = 0; k + 1 < count(crossings); ++k) {
    if ((winding += crossings[k].winding) == 0) continue;
    const double stop = crossings[k + 1].along;
    Vec2 from, to;
    from[axis] = to[axis] = crossings[k].line, from[other] = crossings[k].along;
    for (; from[other] < stop; from = to) {
      PatchIndex after, before;
      after[axis] = crossings[k].line, after[other] = std::clamp(int(from[other]), 0, last);
      before = after, --before[axis];
      to[other] = after[other] == last ? stop : std::min(stop, after[other] + 1.0);
      if ((axis == 1) != (winding < 0)) std::swap(before, after);
      const Vec2 start = sheet.from_grid(from), end = sheet.from_grid(to);
      for (int copies = std::abs(winding); copies > 0; --copies)
        sides_.push_back({before, -1, start, end}), sides_.push_back({after, -1, end, start});
    }
  }
}

void FanRule::fill_nodes(const Sheet& sheet, const Focus& focus, const Side& side,
                         const CurvedArc* arc) {
  nodes_.clear();
  const Vec2 corner{1.0 * side.patch[0], 1.0 * side.patch[1]};
  const Vec2 low = sheet.from_grid(corner), high = sheet.from_grid(corner + Vec2{1, 1});
  Vec2 centre;
  for (int axis : {0, 1})
    centre[axis] =
        std::clamp(std::clamp(focus.foot[axis], low_[axis], high_[axis]), low[axis], high[axis]);
  const Fan fan{focus, centre, std::sqrt(norm2(centre - focus.foot) + square(focus.height)),
                sheet.rate.x * sheet.rate.y};
  const CurvedArc straight{side.from, side.to};
  const CurvedArc& edge = arc ? *arc : straight;
  if (edge.rival < 0 && cross(edge.start - centre, edge.end - centre) == 0) return;
  add_fan(fan, edge, arc ? side.from.x : 0, arc ? side.to.x : 1, 0);
}

void FanRule::add_fan(const Fan& fan, const CurvedArc& arc, double begin, double end, int depth) {
  const double reach = fan.focus.cost->reach, middle = (begin + end) / 2;
  const auto [place, way] = arc.at(middle);
  const double length = norm(way) * (end - begin);
  const double away = std::sqrt(norm2(place - fan.focus.foot) + square(fan.focus.height));
  if (length > reach * away && depth < deepest) {
    add_fan(fan, arc, begin, middle, depth + 1);
    return add_fan(fan, arc, middle, end, depth + 1);
  }
  // Rings along the rays, from the outside in. The cube takes the singularity out of the last.
  const double ray = norm(place - fan.centre) + length / 2;
  const double near = fan.distance / ray;
  radial_.clear();
  double outer = 1;
  const auto add_ring = [&](double inner, double share) {
    for (const auto [at, weight] : gauss_rule(points_for(share / reach))) {
      const double t = inner + at * (outer - inner);
      radial_.push_back({t, t * weight * (outer - inner)});
    }
    outer = inner;
  };
  if (near < at_site) {
    add_ring(1 / ring_ratio, 1.5);
    for (const auto [at, weight] : gauss_rule(points_for(2.5 / reach)))
      radial_.push_back({outer * at * at * at, 3 * square(outer * at * at) * at * weight});
  } else {
    while (outer > 2 * near) add_ring(outer / ring_ratio, 1.5);
    add_ring(0, outer / near);
  }
  const int least = arc.rival < 0 ? 0 : end - begin < 0.15 ? 3 : 5;  // for the arc's own bend
  for (const auto [at, weight] : gauss_rule(std::max(least, points_for(length / (reach * away))))) {
    const auto [rim, along] = arc.at(begin + at * (end - begin));
    const Vec2 spoke = rim - fan.centre;
    const double area = fan.per_area * cross(spoke, along) * weight * (end - begin);
    for (const auto [t, share] : radial_) nodes_.push_back({fan.centre + t * spoke, area * share});
  }
}

}  // namespace sdot
