// Vectors as wide as the processor has them, for work in which each lane is on its own. The width
// then changes no result. Formulas written with these helpers serve plain doubles too.
#pragma once

#include <cmath>
#include <cstring>

#include "base/lanes.h"

namespace sdot {

using Lanes4 = double __attribute__((vector_size(32)));
using Lanes8 = double __attribute__((vector_size(64)));
using Indices4 = int __attribute__((vector_size(16)));
using Indices8 = int __attribute__((vector_size(32)));

template <class Lanes>
inline constexpr int width_of = sizeof(Lanes) / sizeof(double);

// Calls work(zeros), with as many lanes as suit the processor.
template <class Work>
void in_lanes(const Work& work) {
  vectorised([&](auto eight) {
    if constexpr (std::is_same_v<decltype(eight), WholeEight>)
      work(Lanes8{});
    else
      work(Lanes4{});
  });
}

template <class Lanes>
Lanes lesser(const Lanes& a, const Lanes& b) {
  return a < b ? a : b;
}
template <class Lanes>
Lanes greater(const Lanes& a, const Lanes& b) {
  return a > b ? a : b;
}
template <class Lanes>
Lanes magnitude(const Lanes& a) {
  return greater(a, -a);
}
inline double magnitude(double a) { return std::abs(a); }

template <class Lanes>
auto truncated(const Lanes& a) {
  if constexpr (width_of<Lanes> == 4)
    return __builtin_convertvector(a, Indices4);
  else
    return __builtin_convertvector(a, Indices8);
}

// Entries 0 to 3 of the row that each lane points to.
template <class Lanes, class Row>
std::array<Lanes, 4> columns(Row row) {
  std::array<Lanes, 4> found;
#if __has_builtin(__builtin_shufflevector)
  const auto load = [&](int lane) {
    Lanes4 entries;
    std::memcpy(&entries, row(lane), sizeof entries);
    return entries;
  };
  if constexpr (width_of<Lanes> == 4) {
    for (int k : {0, 2}) {
      const Lanes a = load(k), b = load(k + 1);
      found[k] = __builtin_shufflevector(a, b, 0, 4, 2, 6);
      found[k + 1] = __builtin_shufflevector(a, b, 1, 5, 3, 7);
    }
    return {__builtin_shufflevector(found[0], found[2], 0, 1, 4, 5),
            __builtin_shufflevector(found[1], found[3], 0, 1, 4, 5),
            __builtin_shufflevector(found[0], found[2], 2, 3, 6, 7),
            __builtin_shufflevector(found[1], found[3], 2, 3, 6, 7)};
  } else {
    const auto two = [&](int k) {
      return __builtin_shufflevector(load(k), load(k + 2), 0, 1, 2, 3, 4, 5, 6, 7);
    };
    for (int k : {0, 2}) {
      const Lanes a = two(2 * k), b = two(2 * k + 1);
      found[k] = __builtin_shufflevector(a, b, 0, 8, 2, 10, 4, 12, 6, 14);
      found[k + 1] = __builtin_shufflevector(a, b, 1, 9, 3, 11, 5, 13, 7, 15);
    }
    return {__builtin_shufflevector(found[0], found[2], 0, 1, 4, 5, 8, 9, 12, 13),
            __builtin_shufflevector(found[1], found[3], 0, 1, 4, 5, 8, 9, 12, 13),
            __builtin_shufflevector(found[0], found[2], 2, 3, 6, 7, 10, 11, 14, 15),
            __builtin_shufflevector(found[1], found[3], 2, 3, 6, 7, 10, 11, 14, 15)};
  }
#else
  for (int lane = 0; lane < width_of<Lanes>; ++lane)
    for (int k = 0; k < 4; ++k) found[k][lane] = row(lane)[k];
  return found;
#endif
}

}  // namespace sdot
