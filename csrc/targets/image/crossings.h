// Cuts a curve where it crosses the lines of an image's grid.
#pragma once

#include "targets/image/image.h"

namespace sdot {

// Calls visit(column, row, from, to) for the parts of a curve along which neither coordinate turns
// back. Its places are measured from `origin`, which is on the grid, and crossing(axis, level) is
// the one with that coordinate. On a bounded axis, or unless the grid `repeats`, patches −1 and
// `patches` are all beyond the box.
template <class Crossing, class Visit>
void by_patches(const Image& image, Vec2 origin, bool repeats, Vec2 from, Vec2 to,
                Crossing crossing, Visit visit) {
  const Vec2 rate = image.per_pixel();
  int at[2], last[2], step[2];
  Vec2 next[2];
  const auto look_ahead = [&](int k) {
    const Axis& axis = image.axis(k);
    double line = at[k] + (step[k] > 0);
    if (!(repeats && axis.periodic))
      line = std::clamp(line, axis.start(), axis.start() + axis.pixels);
    if (at[k] != last[k]) next[k] = crossing(k, (line - origin[k]) / rate[k]);
  };
  for (int k : {0, 1}) {
    const Axis& axis = image.axis(k);
    const auto patch_of = [&](Vec2 p) {
      const double u = p[k] * rate[k] + origin[k];
      if (repeats && axis.periodic) return static_cast<int>(std::floor(u));
      return u < axis.start()                 ? -1
             : u < axis.start() + axis.pixels ? static_cast<int>(u)
                                              : axis.patches();
    };
    at[k] = patch_of(from), last[k] = patch_of(to), step[k] = last[k] > at[k] ? 1 : -1;
    look_ahead(k);
  }
  const Vec2 way = to - from;
  for (bool done = false; !done;) {
    done = at[0] == last[0] && at[1] == last[1];
    const int k = at[0] == last[0] || (at[1] != last[1] && dot(next[1] - next[0], way) < 0);
    const Vec2 end = done ? to : next[k];
    visit(at[0], at[1], from, end);
    from = end;
    if (!done) at[k] += step[k], look_ahead(k);
  }
}

template <class Visit>
void cut_chord(const Image& image, Vec2 origin, bool repeats, Vec2 from, Vec2 to, Visit visit) {
  const auto crossing = [&](int axis, double level) {
    return from + std::clamp((level - from[axis]) / (to - from)[axis], 0.0, 1.0) * (to - from);
  };
  by_patches(image, origin, repeats, from, to, crossing, visit);
}

// For an arc round the origin that stays within a quadrant.
template <class Visit>
void cut_arc(const Image& image, Vec2 origin, bool repeats, double radius2, Vec2 from, Vec2 to,
             Visit visit) {
  const auto crossing = [&](int axis, double level) {
    const double other =
        std::copysign(std::sqrt(std::max(radius2 - square(level), 0.0)), (from + to)[1 - axis]);
    return axis ? Vec2{other, level} : Vec2{level, other};
  };
  by_patches(image, origin, repeats, from, to, crossing, visit);
}

}  // namespace sdot
