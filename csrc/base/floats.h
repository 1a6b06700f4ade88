// Vectors of eight floats, which is what AVX2 holds. Use them within `vectorised`.
#pragma once

#include <cstring>

#include "base/simd.h"

namespace sdot {

typedef float Floats __attribute__((vector_size(32)));

typedef float FourFloats __attribute__((vector_size(16)));

// The first four of an item that starts with floats.
inline FourFloats four_floats(const void* item) {
  FourFloats found;
  std::memcpy(&found, item, sizeof found);
  return found;
}

inline Floats min(Floats a, Floats b) { return a < b ? a : b; }
inline Floats max(Floats a, Floats b) { return a > b ? a : b; }

// Combines all lanes, half with half.
template <class Combine>
float fold(Floats a, Combine combine) {
  const FourFloats four = combine(four_floats(&a), four_floats(reinterpret_cast<float*>(&a) + 4));
  const FourFloats two = combine(four, FourFloats{four[2], four[3], four[2], four[3]});
  return combine(two[0], two[1]);
}
inline float sum_of(Floats a) {
  return fold(a, [](auto x, auto y) { return x + y; });
}
inline float largest_of(Floats a) {
  return fold(a, [](auto x, auto y) { return x > y ? x : y; });
}

// Bit k is set if lane k is above the level.
inline unsigned where_above(Floats a, float level) {
  return unsigned(sum_of(a > level ? Floats{1, 2, 4, 8, 16, 32, 64, 128} : Floats{}));
}

// The sum of each of eight vectors. Together, that takes fewer steps than one by one.
inline Floats sums_of(const Floats* v) {
#if __has_builtin(__builtin_shufflevector)
  const auto pairs = [](Floats a, Floats b) -> Floats {
    return __builtin_shufflevector(a, b, 0, 2, 8, 10, 4, 6, 12, 14) +
           __builtin_shufflevector(a, b, 1, 3, 9, 11, 5, 7, 13, 15);
  };
  const Floats a = pairs(pairs(v[0], v[1]), pairs(v[2], v[3])),
               b = pairs(pairs(v[4], v[5]), pairs(v[6], v[7]));
  return __builtin_shufflevector(a, b, 0, 1, 2, 3, 8, 9, 10, 11) +
         __builtin_shufflevector(a, b, 4, 5, 6, 7, 12, 13, 14, 15);
#else
  Floats sums;
  for (int k = 0; k < 8; ++k) sums[k] = sum_of(v[k]);
  return sums;
#endif
}

// 2^x for x ≤ 0, to 4e-4 of itself. It stops falling at 2⁻⁴⁰, so that products stay normal numbers.
inline Floats power_of_two(Floats x) {
  typedef std::int32_t Bits __attribute__((vector_size(32)));
  constexpr int bias = 127, fraction_bits = 23;
  const Floats raised = max(x, Floats{} - 40) + bias;
  const Bits whole = __builtin_convertvector(raised, Bits);
  const Floats part = raised - __builtin_convertvector(whole, Floats);
  return Floats(whole << fraction_bits) *
         (1 + part * (0.6957f + part * (0.2251f + part * 0.0792f)));
}

}  // namespace sdot
