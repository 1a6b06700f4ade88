// Vectors of doubles, and the choice of instruction set at run time. The functions on them also
// take plain doubles, so that one formula serves both.
#pragma once

// Vectors never cross a call, since everything is inlined into the functions at the end.
#pragma GCC diagnostic ignored "-Wpsabi"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>

namespace sdot {

// Aligned as their elements are, so that they can lie anywhere.
template <int N>
struct RawVectors {
  typedef double Doubles __attribute__((vector_size(8 * N), aligned(8)));
  typedef int Integers __attribute__((vector_size(4 * N), aligned(4)));
  typedef std::int64_t Bits __attribute__((vector_size(8 * N), aligned(8)));
};

// GCC gives comparisons their type before it knows the instruction set, and then works out nested
// ones lane by lane. So with AVX-512 it is told which instructions to use.
#if defined(__x86_64__) && !defined(__clang__)
#define SDOT_MASK_REGISTERS 1
using Raw8 = RawVectors<8>::Doubles;
__attribute__((target("avx512vl"))) inline unsigned char mask_of_less(const Raw8& a,
                                                                      const Raw8& b) {
  constexpr int less_than = 17, current_rounding = 4;
  return __builtin_ia32_cmppd512_mask(a, b, less_than, -1, current_rounding);
}
__attribute__((target("avx512vl"))) inline void blend(unsigned char mask, const Raw8& then,
                                                      Raw8& otherwise) {
  otherwise = __builtin_ia32_blendmpd_512_mask(otherwise, then, mask);
}
__attribute__((target("avx512vl"))) inline void fill(Raw8& lanes, double x) {
  lanes = Raw8{x, x, x, x, x, x, x, x};
}
#endif

// GCC would fill a vector that is given as a
// list of equal numbers lane by lane, hence the sum and the operators for single numbers.
template <int N, bool has_mask_registers = false>
struct Simd {
  static constexpr int width = N;
  using Raw = typename RawVectors<N>::Doubles;
  using Integers = typename RawVectors<N>::Integers;
  Raw raw{};

  Simd() = default;
  Simd(double all) {
#ifdef SDOT_MASK_REGISTERS
    if constexpr (has_mask_registers)
      fill(raw, all);
    else
#endif
      raw = all - Raw{};
  }
  Simd(double a, double b, double c, double d) : raw{a, b, c, d} {}

  // By value, since clang takes a reference to be aligned as a whole vector.
  static Simd of(Raw given) {
    Simd made;
    made.raw = given;
    return made;
  }
  static Simd load(const double* from) { return of(*reinterpret_cast<const Raw*>(from)); }
  void store(double* to) const { *reinterpret_cast<Raw*>(to) = raw; }
  void store_truncated(int* to) const {
    *reinterpret_cast<Integers*>(to) = __builtin_convertvector(raw, Integers);
  }
  Simd truncated() const {
    return of(__builtin_convertvector(__builtin_convertvector(raw, Integers), Raw));
  }

  const double* data() const { return reinterpret_cast<const double*>(&raw); }
  double operator[](int k) const { return raw[k]; }
  void set(int k, double value) { reinterpret_cast<double*>(&raw)[k] = value; }

  // Combines all lanes, pair by pair.
  template <int first = 0, int size = N, class Combine>
  double fold(Combine combine) const {
    if constexpr (size == 1)
      return raw[first];
    else
      return combine(fold<first, size / 2>(combine), fold<first + size / 2, size / 2>(combine));
  }
  double sum() const {
    return fold([](double a, double b) { return a + b; });
  }
  double least() const {
    return fold([](double a, double b) { return std::min(a, b); });
  }
  double most() const {
    return fold([](double a, double b) { return std::max(a, b); });
  }
  // Bit k is set if lane k is negative.
  int negatives() const {
    static_assert(N == 4);
    const auto bits = (raw < 0) & decltype(raw < 0){1, 2, 4, 8};
    return static_cast<int>((bits[0] | bits[2]) | (bits[1] | bits[3]));
  }

  Simd operator-() const { return of(-raw); }
  Simd& operator+=(const Simd& b) { return *this = *this + b; }
  friend Simd operator+(const Simd& a, const Simd& b) { return of(a.raw + b.raw); }
  friend Simd operator-(const Simd& a, const Simd& b) { return of(a.raw - b.raw); }
  friend Simd operator*(const Simd& a, const Simd& b) { return of(a.raw * b.raw); }
  friend Simd operator/(const Simd& a, const Simd& b) { return of(a.raw / b.raw); }
  friend Simd operator+(const Simd& a, double b) { return of(a.raw + b); }
  friend Simd operator-(const Simd& a, double b) { return of(a.raw - b); }
  friend Simd operator*(const Simd& a, double b) { return of(a.raw * b); }
  friend Simd operator+(double a, const Simd& b) { return of(a + b.raw); }
  friend Simd operator-(double a, const Simd& b) { return of(a - b.raw); }
  friend Simd operator*(double a, const Simd& b) { return of(a * b.raw); }

  friend Simd if_less(const Simd& a, const Simd& b, const Simd& then, const Simd& otherwise) {
#ifdef SDOT_MASK_REGISTERS
    if constexpr (has_mask_registers) return in_lanes(where_less(a, b), then, otherwise);
#endif
    return of(a.raw < b.raw ? then.raw : otherwise.raw);
  }
  // Takes `then` in the lanes whose bits are set.
  friend Simd in_lanes(unsigned bits, const Simd& then, const Simd& otherwise) {
#ifdef SDOT_MASK_REGISTERS
    if constexpr (has_mask_registers) {
      Simd chosen = otherwise;
      blend(static_cast<unsigned char>(bits), then.raw, chosen.raw);
      return chosen;
    }
#endif
    typename RawVectors<N>::Bits is_set;
    for (int k = 0; k < N; ++k) is_set[k] = 1 << k;
    return of((is_set & bits) != 0 ? then.raw : otherwise.raw);
  }
  // Bit k is set if a is less than b in lane k.
  friend unsigned where_less(const Simd& a, const Simd& b) {
#ifdef SDOT_MASK_REGISTERS
    if constexpr (has_mask_registers) return mask_of_less(a.raw, b.raw);
#endif
    const auto is_less = a.raw < b.raw;
    unsigned bits = 0;
    for (int k = 0; k < N; ++k) bits |= is_less[k] & 1 << k;
    return bits;
  }
  friend Simd if_equal(const Simd& a, const Simd& b, const Simd& then, const Simd& otherwise) {
    return of(a.raw == b.raw ? then.raw : otherwise.raw);
  }
  friend Simd min(const Simd& a, const Simd& b) { return of(a.raw < b.raw ? a.raw : b.raw); }
  friend Simd max(const Simd& a, const Simd& b) { return of(a.raw > b.raw ? a.raw : b.raw); }
  friend Simd sqrt(const Simd& a) {
    double roots[N];
#pragma GCC unroll 1  // as a loop, it becomes one instruction
    for (int k = 0; k < N; ++k) roots[k] = std::sqrt(a.data()[k]);
    return load(roots);
  }
  friend Simd abs(const Simd& a) {
    using Bits = typename RawVectors<N>::Bits;
    return of(Raw(Bits(a.raw) & std::numeric_limits<std::int64_t>::max()));
  }
};

using Four = Simd<4>;

using std::abs, std::max, std::min;
inline double if_less(double a, double b, double then, double otherwise) {
  return a < b ? then : otherwise;
}

// Transposes entries 0 to 3 of the row that each lane points to.
template <class Lanes, class Row>
std::array<Lanes, 4> columns(Row row) {
  std::array<Lanes, 4> found;
#if __has_builtin(__builtin_shufflevector)
#define SDOT_SHUFFLE(a, b, ...) Lanes::of(__builtin_shufflevector((a).raw, (b).raw, __VA_ARGS__))
  const auto load = [&](int lane) { return Four::load(row(lane)); };
  if constexpr (Lanes::width == 4) {
    for (int k : {0, 2}) {
      const Lanes a = load(k), b = load(k + 1);
      found[k] = SDOT_SHUFFLE(a, b, 0, 4, 2, 6), found[k + 1] = SDOT_SHUFFLE(a, b, 1, 5, 3, 7);
    }
    return {
        SDOT_SHUFFLE(found[0], found[2], 0, 1, 4, 5), SDOT_SHUFFLE(found[1], found[3], 0, 1, 4, 5),
        SDOT_SHUFFLE(found[0], found[2], 2, 3, 6, 7), SDOT_SHUFFLE(found[1], found[3], 2, 3, 6, 7)};
  } else {
    const auto two = [&](int k) {
      return SDOT_SHUFFLE(load(k), load(k + 2), 0, 1, 2, 3, 4, 5, 6, 7);
    };
    for (int k : {0, 2}) {
      const Lanes a = two(2 * k), b = two(2 * k + 1);
      found[k] = SDOT_SHUFFLE(a, b, 0, 8, 2, 10, 4, 12, 6, 14);
      found[k + 1] = SDOT_SHUFFLE(a, b, 1, 9, 3, 11, 5, 13, 7, 15);
    }
    return {SDOT_SHUFFLE(found[0], found[2], 0, 1, 4, 5, 8, 9, 12, 13),
            SDOT_SHUFFLE(found[1], found[3], 0, 1, 4, 5, 8, 9, 12, 13),
            SDOT_SHUFFLE(found[0], found[2], 2, 3, 6, 7, 10, 11, 14, 15),
            SDOT_SHUFFLE(found[1], found[3], 2, 3, 6, 7, 10, 11, 14, 15)};
  }
#undef SDOT_SHUFFLE
#else
  for (int lane = 0; lane < Lanes::width; ++lane)
    for (int k = 0; k < 4; ++k) found[k].set(lane, row(lane)[k]);
  return found;
#endif
}

// The sums of neighbouring lanes: first those of a, and then those of b.
template <class Lanes>
Lanes sums_of_pairs(const Lanes& a, const Lanes& b) {
  constexpr int N = Lanes::width;
#if __has_builtin(__builtin_shufflevector)
  if constexpr (N == 8)
    return Lanes::of(__builtin_shufflevector(a.raw, b.raw, 0, 2, 4, 6, 8, 10, 12, 14) +
                     __builtin_shufflevector(a.raw, b.raw, 1, 3, 5, 7, 9, 11, 13, 15));
  else
    return Lanes::of(__builtin_shufflevector(a.raw, b.raw, 0, 2, 4, 6) +
                     __builtin_shufflevector(a.raw, b.raw, 1, 3, 5, 7));
#else
  Lanes sums;
  for (int k = 0; k < N / 2; ++k)
    sums.set(k, a[2 * k] + a[2 * k + 1]), sums.set(N / 2 + k, b[2 * k] + b[2 * k + 1]);
  return sums;
#endif
}

// Adds the lanes of each term to a number. Together, that takes fewer steps than one by one.
template <class Lanes>
void add_sums(const std::array<Lanes, 8>& terms, double* to) {
  const auto of_four = [&](int k) {
    return sums_of_pairs(sums_of_pairs(terms[k], terms[k + 1]),
                         sums_of_pairs(terms[k + 2], terms[k + 3]));
  };
  const auto add = [&](const Lanes& sums, int k) { (Lanes::load(to + k) + sums).store(to + k); };
  if constexpr (Lanes::width == 8)
    add(sums_of_pairs(of_four(0), of_four(4)), 0);
  else
    add(of_four(0), 0), add(of_four(4), 4);
}

// Eight numbers that are worked on together, in one vector or in two.
struct alignas(64) Eight : std::array<double, 8> {};

// Three numbers in each lane: a vector in space, or values at the corners of a triangle.
template <class Lanes>
struct Triples {
  Lanes x, y, z;

  static Triples load(const std::array<Eight, 3>& from, int lane) {
    return {Lanes::load(&from[0][lane]), Lanes::load(&from[1][lane]), Lanes::load(&from[2][lane])};
  }
  template <class Vector>
  static Triples all(const Vector& v) {
    return {v.x, v.y, v.z};
  }
  void store(std::array<Eight, 3>& to, int lane) const {
    x.store(&to[0][lane]), y.store(&to[1][lane]), z.store(&to[2][lane]);
  }

  Lanes least() const { return min(min(x, y), z); }
  Lanes most() const { return max(max(x, y), z); }
  friend Lanes max_norm(const Triples& a) { return max(max(abs(a.x), abs(a.y)), abs(a.z)); }
  friend Lanes dot(const Triples& a, const Triples& b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
  friend Triples operator+(const Triples& a, const Triples& b) {
    return {a.x + b.x, a.y + b.y, a.z + b.z};
  }
  friend Triples operator-(const Triples& a, const Triples& b) {
    return {a.x - b.x, a.y - b.y, a.z - b.z};
  }
  friend Triples operator*(const Lanes& s, const Triples& a) { return {s * a.x, s * a.y, s * a.z}; }
  friend Triples if_less(const Lanes& a, const Lanes& b, const Triples& then,
                         const Triples& other) {
    if constexpr (Lanes::width == 8) {
      const unsigned bits = where_less(a, b);
      return {in_lanes(bits, then.x, other.x), in_lanes(bits, then.y, other.y),
              in_lanes(bits, then.z, other.z)};
    }
    return {if_less(a, b, then.x, other.x), if_less(a, b, then.y, other.y),
            if_less(a, b, then.z, other.z)};
  }
};

template <class Lanes, class Work>
auto call_with(const Work& work) {
  if constexpr (std::is_invocable_v<Work>)
    return work();
  else
    return work(Lanes());
}

template <class Work>
__attribute__((flatten)) auto on_any_processor(const Work& work) {
  return call_with<Four>(work);
}

#ifdef __x86_64__
template <class Work>
__attribute__((flatten, target("avx2,fma"))) auto with_avx2(const Work& work) {
  return call_with<Four>(work);
}

template <class Work>
__attribute__((flatten, target("avx512vl"))) auto with_avx512(const Work& work) {
  return call_with<Simd<8, true>>(work);
}
#endif

// The unit tests turn this off, to try the narrower vectors too.
inline bool uses_avx512 = true;

// Runs `work` with the best instructions that the processor has. If it takes an argument, that is a
// `Simd` of the processor's width.
template <class Work>
auto vectorised(const Work& work) {
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
  // Flattened and instrumented code is very slow to compile. The width of AVX-512 is used, so that
  // it gets tested on any processor.
  return call_with<Simd<8>>(work);
#else
#ifdef __x86_64__
  if (uses_avx512 && __builtin_cpu_supports("avx512vl")) return with_avx512(work);
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return with_avx2(work);
#endif
  return on_any_processor(work);
#endif
}

}  // namespace sdot
