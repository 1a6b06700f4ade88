// Vector instructions, chosen at run time. The lanes are as many on every processor, so results do
// not depend on it.
#pragma once

// Vectors never cross a call, since everything is inlined into the functions below.
#pragma GCC diagnostic ignored "-Wpsabi"

#include <algorithm>
#include <array>
#include <type_traits>

namespace sdot {

// Aligned as a double is, so that it can lie anywhere. GCC would fill a vector that is given as a
// list of equal numbers lane by lane, hence the sums and the operators for single numbers.
struct Four {
  typedef double Lanes __attribute__((vector_size(32), aligned(8)));
  Lanes lanes{};

  Four() = default;
  Four(double all) : lanes(Lanes{} + all) {}
  Four(double a, double b, double c, double d) : lanes{a, b, c, d} {}
  explicit Four(const Lanes& given) : lanes(given) {}

  static Four load(const double* from) {
    Four loaded;
    loaded.lanes = *reinterpret_cast<const Lanes*>(from);
    return loaded;
  }
  void store(double* to) const { *reinterpret_cast<Lanes*>(to) = lanes; }

  double operator[](int k) const { return lanes[k]; }
  void set(int k, double value) { reinterpret_cast<double*>(&lanes)[k] = value; }
  double sum() const { return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]); }
  double least() const {
    return std::min(std::min(lanes[0], lanes[1]), std::min(lanes[2], lanes[3]));
  }
  double most() const {
    return std::max(std::max(lanes[0], lanes[1]), std::max(lanes[2], lanes[3]));
  }
  // Bit k is set if lane k is negative.
  int negatives() const {
    const auto bits = (lanes < 0) & decltype(lanes < 0){1, 2, 4, 8};
    return static_cast<int>((bits[0] | bits[2]) | (bits[1] | bits[3]));
  }

  Four& operator+=(const Four& b) { return *this = *this + b; }
  friend Four operator+(const Four& a, const Four& b) { return Four(a.lanes + b.lanes); }
  friend Four operator-(const Four& a, const Four& b) { return Four(a.lanes - b.lanes); }
  friend Four operator*(const Four& a, const Four& b) { return Four(a.lanes * b.lanes); }
  friend Four operator+(const Four& a, double b) { return Four(a.lanes + b); }
  friend Four operator-(const Four& a, double b) { return Four(a.lanes - b); }
  friend Four operator-(double a, const Four& b) { return Four(a - b.lanes); }
  friend Four operator*(double a, const Four& b) { return Four(a * b.lanes); }
  friend Four min(const Four& a, const Four& b) {
    return Four(a.lanes < b.lanes ? a.lanes : b.lanes);
  }
  friend Four max(const Four& a, const Four& b) {
    return Four(a.lanes > b.lanes ? a.lanes : b.lanes);
  }
  friend Four abs(const Four& a) { return max(a, Four(-a.lanes)); }
};

// Eight doubles, in one register or in two. GCC does badly with vectors wider than a register.
struct WholeEight {
  typedef double Lanes __attribute__((vector_size(64), aligned(8)));
  Lanes lanes{};

  static WholeEight of(const std::array<double, 8>& x) {
    return {Lanes{x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]}};
  }
  double sum() const {
    return (Four(lanes[0], lanes[1], lanes[2], lanes[3]) +
            Four(lanes[4], lanes[5], lanes[6], lanes[7]))
        .sum();
  }
  void operator+=(const WholeEight& b) { lanes += b.lanes; }
  WholeEight operator+(const WholeEight& b) const { return {lanes + b.lanes}; }
  WholeEight operator*(const WholeEight& b) const { return {lanes * b.lanes}; }
  friend WholeEight reciprocal(const WholeEight& a) { return {1 / a.lanes}; }
  WholeEight operator+(double b) const { return {lanes + b}; }
  WholeEight operator*(double b) const { return {lanes * b}; }
};

struct SplitEight {
  Four low, high;

  static SplitEight of(const std::array<double, 8>& x) {
    return {{x[0], x[1], x[2], x[3]}, {x[4], x[5], x[6], x[7]}};
  }
  double sum() const { return (low + high).sum(); }
  void operator+=(const SplitEight& b) { *this = *this + b; }
  SplitEight operator+(const SplitEight& b) const { return {low + b.low, high + b.high}; }
  SplitEight operator*(const SplitEight& b) const { return {low * b.low, high * b.high}; }
  friend SplitEight reciprocal(const SplitEight& a) {
    return {Four(1 / a.low.lanes), Four(1 / a.high.lanes)};
  }
  SplitEight operator+(double b) const { return {low + b, high + b}; }
  SplitEight operator*(double b) const { return {b * low, b * high}; }
};

// Work may take eight doubles, to learn which suits the processor.
template <class Eight, class Work>
auto call_with(const Work& work) {
  if constexpr (std::is_invocable_v<Work>)
    return work();
  else
    return work(Eight());
}

template <class Work>
__attribute__((flatten)) auto on_any_processor(const Work& work) {
  return call_with<SplitEight>(work);
}

#ifdef __x86_64__
template <class Work>
__attribute__((flatten, target("avx2"))) auto with_avx2(const Work& work) {
  return call_with<SplitEight>(work);
}

template <class Work>
__attribute__((flatten, target("avx512vl"))) auto with_avx512(const Work& work) {
  return call_with<WholeEight>(work);
}
#endif

template <class Work>
auto vectorised(const Work& work) {
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
  return call_with<SplitEight>(work);  // flattened and instrumented, it is very slow to compile
#else
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512vl")) return with_avx512(work);
  if (__builtin_cpu_supports("avx2")) return with_avx2(work);
#endif
  return on_any_processor(work);
#endif
}

}  // namespace sdot
