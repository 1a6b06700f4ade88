// Cuts convex polygons along the planes of a grid.
#pragma once

#include "base/quadrature.h"
#include "base/simd.h"
#include "base/vec.h"

namespace sdot {

using Patch = std::array<int, 3>;

// Corners are in grid coordinates, one to a lane. What lies beyond the grid counts to its last
// patch.
class Slicer {
 public:
  // Calls visit(patch, corners, size) for each piece of the polygon whose corners are corner(k).
  template <class Corner, class Visit>
  void slice(int size, Corner corner, const Patch& patches, Visit visit) {
    const int room = size + 8;
    if (count(stack_) < 7 * room) stack_.resize(7 * (room + 4));
    Four* const stack = stack_.data();
    for (int k = 0; k < size; ++k) stack[k] = corner(k);
    Patch at;
    along<2>(
        stack, size, patches[2], at[2], stack + 2 * room, [&](const Four* layer, int in_layer) {
          along<1>(layer, in_layer, patches[1], at[1], stack + 4 * room,
                   [&](const Four* row, int in_row) {
                     along<0>(row, in_row, patches[0], at[0], stack + 6 * room,
                              [&](const Four* piece, int in_piece) { visit(at, piece, in_piece); });
                   });
        });
  }

 private:
  // Walks up both sides from the lowest corner. A strip grows outwards from `middle`.
  template <int axis, class Visit>
  static void along(const Four* corners, int size, int patches, int& patch, Four* middle,
                    Visit visit) {
    int lowest = 0;
    double low = corners[0][axis], high = low;
    for (int k = 1; k < size; ++k) {
      const double x = corners[k][axis];
      lowest = x < low ? k : lowest;
      low = std::min(low, x), high = std::max(high, x);
    }
    patch = std::clamp(static_cast<int>(low), 0, patches - 1);
    const double top = std::min(high, 1.0 * patches);
    const bool is_one_strip = top <= patch + 1;

    const auto after = [&](int k) { return k + 1 == size ? 0 : k + 1; };
    const auto before = [&](int k) { return k ? k - 1 : size - 1; };
    int right = lowest, left = lowest;
    Four *begin = middle, *end = middle, on_left, on_right;
    *end++ = corners[lowest];
    // There is one call to `visit`: with three, the innermost loop would be compiled 27 times.
    for (double level = patch + 1;; ++level, ++patch) {
      const auto crossing = [&](const Four& from, const Four& to) {
        return from + (level - from[axis]) / (to[axis] - from[axis]) * (to - from);
      };
      if (level < top) {
        while (corners[after(right)][axis] <= level) *end++ = corners[right = after(right)];
        while (corners[before(left)][axis] <= level) *--begin = corners[left = before(left)];
        on_right = *end++ = crossing(corners[right], corners[after(right)]);
        on_left = *--begin = crossing(corners[left], corners[before(left)]);
      } else if (!is_one_strip) {
        for (right = after(right); right != left; right = after(right)) *end++ = corners[right];
      }
      visit(is_one_strip ? corners : begin, is_one_strip ? size : static_cast<int>(end - begin));
      if (!(level < top)) return;
      begin = end = middle;
      *--begin = on_left, *end++ = on_right;
    }
  }

  std::vector<Four> stack_;
};

// Calls visit(s, t, r, weight) for the points of `triangle_rule` on a piece, a triangle at a time,
// as seen from its patch. The weights add up to twice the sum of its projections along the axes.
template <class Lanes, class Visit>
void for_points(const Patch& patch, const Four* corners, int size, Visit visit) {
  const Four apex = corners[0] - Four(patch[0], patch[1], patch[2], 0);
  for (int k = 2; k < size; ++k) {
    const Four a = corners[k - 1] - corners[0], b = corners[k] - corners[0];
    const Four turns = Four(a[1], a[2], a[0], 0) * Four(b[2], b[0], b[1], 0) -
                       Four(a[2], a[0], a[1], 0) * Four(b[1], b[2], b[0], 0);
    const double twice = std::abs(turns[0]) + std::abs(turns[1]) + std::abs(turns[2]);
    for (int first = 0; first < 8; first += Lanes::width) {
      const Lanes along = Lanes::load(&triangle_rule.along[first]),
                  across = Lanes::load(&triangle_rule.across[first]);
      const auto at = [&](int axis) { return along * a[axis] + apex[axis] + across * b[axis]; };
      visit(at(0), at(1), at(2), Lanes::load(&triangle_rule.weights[first]) * twice);
    }
  }
}

}  // namespace sdot
