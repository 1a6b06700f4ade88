// The boundary of a curved cell as polynomial arcs, and their walk through a sheet's patches.
#pragma once

#include "base/quadrature.h"
#include "targets/curved/clipper.h"
#include "targets/curved/surface.h"

namespace sdot {

// It runs from `start` to `end` as t goes from 0 to 1, and is a quintic over its chord.
struct CurvedArc {
  // The place, and its derivative in t.
  std::array<Vec2, 2> at(double t) const {
    const double u = t - 0.5, bump = t * (1 - t);
    const double cubic = heights[0] + u * (heights[1] + u * (heights[2] + u * heights[3]));
    const double slope = heights[1] + u * (2 * heights[2] + 3 * u * heights[3]);
    const Vec2 span = end - start;
    return {start + t * span + bump * cubic * left_of(span),
            span + (bump * slope - 2 * u * cubic) * left_of(span)};
  }
  // Its term in the area of the cell.
  double area() const {
    return (start.x + end.x) / 2 * (end.y - start.y) -
           norm2(end - start) * (heights[0] / 6 + heights[2] / 120);
  }
  // A straight arc across the tip of a thin cell leaves the bisector, and may meet a flat place.
  double steepness(Vec2 gradient) const { return std::max(norm(gradient), least_steepness); }
  // dσ / |∇ excess| over dt, near enough for Newton's method.
  double rate(double t) const {
    const double u = t - 0.5;
    return rates[1] + u * (rates[2] - rates[0] + 2 * u * (rates[0] + rates[2] - 2 * rates[1]));
  }

  Vec2 start, end;
  std::array<double, 4> heights{};  // in lengths of the chord, over t (1 − t); zero if straight
  int rival = -1;                   // among the clipper's
  std::array<double, 3> rates{};    // at the start, the middle and the end
  double noise = 0;                 // in the excess, with the error of the quintic
  double least_steepness = 0;
};

void make_arcs(const CurvedClipper& cell, std::vector<CurvedArc>& arcs);

// The rule with so many points on [0, 1].
inline constexpr int most_gauss_points = 16;
const std::vector<GaussPoint>& gauss_rule(int points);

// Calls part(patch, t0, t1) for each part of the arc within one patch, in order, and between them
// cross(axis, line, t, direction).
template <class Part, class Cross>
void walk(const Sheet& sheet, const CurvedArc& arc, Part part, Cross cross) {
  if (sheet.patches[0] == 1 && sheet.patches[1] == 1) return part(PatchIndex{}, 0.0, 1.0);
  // Both coordinates are monotone between these.
  std::array<double, 10> stops{};
  int stop_count = 0;
  for (int axis = 0; axis < 2 && arc.rival >= 0; ++axis) {
    double before = arc.at(0)[1][axis];
    for (double t = 0.25; t <= 1; t += 0.25) {
      const double after = arc.at(t)[1][axis];
      if (before * after < 0) stops[stop_count++] = t - 0.25 * after / (after - before);
      before = after;
    }
  }
  stops[stop_count++] = 1;
  for (int k = 1; k < stop_count; ++k)
    for (int l = k; l > 0 && stops[l] < stops[l - 1]; --l) std::swap(stops[l], stops[l - 1]);

  PatchIndex patch = sheet.patch_at(sheet.to_grid(arc.start));
  double begin = 0, t = 0;
  for (int k = 0; k < stop_count; t = stops[k++]) {
    const PatchIndex last =
        sheet.patch_at(sheet.to_grid(stops[k] == 1 ? arc.end : arc.at(stops[k])[0]));
    const auto direction = [&](int axis) { return last[axis] > patch[axis] ? 1 : -1; };
    const auto line = [&](int axis) { return patch[axis] + (last[axis] > patch[axis]); };
    const auto next_time = [&](int axis, double from) {
      if (patch[axis] == last[axis]) return infinity;
      const double goal = (line(axis) - sheet.offset[axis]) / sheet.rate[axis];
      const double sign = direction(axis);
      double found = from;
      find_root(from, stops[k], from, 1e-5, [&](double time) {
        const auto [place, way] = arc.at(time);
        const double miss = place[axis] - goal;
        found = way[axis] == 0 ? time : std::clamp(time - miss / way[axis], from, stops[k]);
        return Vec2{sign * miss, sign * way[axis]};
      });
      return found;
    };
    for (double times[] = {next_time(0, t), next_time(1, t)}; patch != last;) {
      const int axis = times[1] < times[0];
      part(patch, begin, times[axis]);
      begin = times[axis];
      cross(axis, line(axis), begin, direction(axis));
      patch[axis] += direction(axis);
      times[axis] = next_time(axis, begin);
    }
  }
  part(patch, begin, 1.0);
}

// Calls visit(t, dt, place, way, patch, u) at Gauss points along the arc, with u from the patch's
// corner. Longer parts are more curved, and get more points.
template <class Visit>
void for_arc_nodes(const Surface& surface, const Sheet& sheet, const CurvedArc& arc, Visit visit) {
  const auto part = [&](PatchIndex index, double begin, double end) {
    const BilinearPatch patch = surface.patch(sheet, index[0], index[1]);
    const double length = end - begin;
    const int points = arc.rival < 0 ? 2 : length < 0.15 ? 3 : length < 0.5 ? 4 : 5;
    for (const auto [at, weight] : gauss_rule(points)) {
      const double t = begin + at * length;
      const auto [place, way] = arc.at(t);
      visit(t, weight * length, place, way, patch,
            sheet.to_grid(place) - Vec2{1.0 * index[0], 1.0 * index[1]});
    }
  };
  walk(sheet, arc, part, [](int, int, double, int) {});
}

// By Green's theorem, with the primitive of the density along rows.
struct ArcSums {
  ArcSums(const Surface& surface, const Sheet& sheet, const CurvedArc& arc);

  double mass = 0, rounding = 0;
  double jacobian = 0, uniform_jacobian = 0;
  Vec2 first;  // of the Jacobian's measure
};

}  // namespace sdot
