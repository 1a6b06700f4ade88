// Integrals along the boundary of a curved cell, which walk through a sheet's patches.
#pragma once

#include <unordered_map>

#include "base/quadrature.h"
#include "solve/root_finder.h"
#include "targets/surface/sheet.h"

namespace sdot {

// Calls part(patch, t0, t1) for each part of the arc within one patch, in order, and between them
// cross(axis, line, t, direction).
template <class Part, class Cross>
void walk(const Sheet& sheet, const CurvedArc& arc, Part part, Cross cross) {
  if (!sheet.grid) return part(PatchIndex{}, 0.0, 1.0);
  // Both coordinates are monotone between these.
  std::array<double, 10> stops{};
  int stop_count = 0;
  const double stride = arc.weight ? 1 : 0.25;  // a conic arc turns only once
  for (double t = 0; t < 1 && arc.rival >= 0; t += stride) {
    const Vec2 before = arc.at(t)[1], after = arc.at(t + stride)[1];
    for (int axis = 0; axis < 2; ++axis) {
      if (!(before[axis] * after[axis] < 0)) continue;
      const double sign = after[axis] > 0 ? 1 : -1;
      Bracket bracket{{t, sign * before[axis]}, {t + stride, sign * after[axis]}};
      for (int k = 0; k < 6; ++k) {
        const double time = bracket.interpolate(0), slope = sign * arc.at(time)[1][axis];
        (slope < 0 ? bracket.low : bracket.high) = {time, slope};
      }
      stops[stop_count++] = bracket.interpolate(0);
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
      if (arc.weight || arc.rival < 0)
        return std::clamp(arc.time_at(axis, goal, sign), from, stops[k]);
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

// Halves the arc between two times until no part is longer than away(x) at its middle x, and calls
// visit(t0, t1, x, length, away) for each.
template <class Away, class Visit>
void for_short_parts(const CurvedArc& arc, double begin, double end, Away away_at, Visit visit) {
  constexpr int deepest = 44;
  double ends[deepest + 1];
  ends[0] = end;
  Vec2 from = arc.at(begin)[0];
  for (int depth = 0; depth >= 0;) {
    end = ends[depth];
    const Vec2 middle = arc.at((begin + end) / 2)[0], to = end == 1 ? arc.end : arc.at(end)[0];
    const double length = 2 * std::sqrt(std::max(norm2(middle - from), norm2(to - middle))),
                 away = away_at(middle);
    if (length > away && depth < deepest && end - begin > 0x1p-44) {
      ends[++depth] = (begin + end) / 2;
    } else {
      visit(begin, end, middle, length, away);
      begin = end, from = to, --depth;
    }
  }
}

// By Green's theorem, with the primitive of the density along rows.
struct ArcSums {
  double mass = 0, rounding = 0, area = 0;
  double jacobian = 0, uniform_jacobian = 0;
  Vec2 first;  // of the Jacobian's measure
};

// The part of an arc within a patch takes Gauss's rule with three points if it is nearly straight,
// and that with eight if not.
class ArcRule {
 public:
  // The first errs by about the fourth power of the bend.
  explicit ArcRule(double accuracy) : most_bend_(std::pow(accuracy / 4, 0.25)) {}

  ArcSums sum(const Sheet& sheet, const CurvedArc& arc) const;

 private:
  // The longest time for which the arc is nearly straight.
  double straight_time(const CurvedArc& arc) const;

  double most_bend_;
};

// The sums along the facets of one tile of an image, which cross many patches. The cell on the
// other side needs the same ones, and so does each cell that a raise has left alone.
class KnownArcs {
 public:
  // The arc bounds the cell of site i against that of site j.
  ArcSums sum(const ArcRule& rule, const Sheet& sheet, const CurvedArc& arc, int i, int j,
              const Site3* sites);

 private:
  struct Known {
    std::array<Weight, 2> weights;
    Vec2 start, middle, end;  // as the site with the lower number has them
    ArcSums sums;
  };

  std::unordered_multimap<std::int64_t, Known> known_;
};

}  // namespace sdot
