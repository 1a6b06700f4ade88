// Vector instructions, chosen at run time. The lanes are as many on every processor, so results do
// not depend on it.
#pragma once

// Vectors never cross a call, since everything is inlined into the functions below.
#pragma GCC diagnostic ignored "-Wpsabi"

namespace sdot {

template <class Work>
__attribute__((flatten)) auto on_any_processor(const Work& work) {
  return work();
}

#ifdef __x86_64__
template <class Work>
__attribute__((flatten, target("avx2"))) auto with_avx2(const Work& work) {
  return work();
}

// No wider, but with twice the registers.
template <class Work>
__attribute__((flatten, target("avx512vl"))) auto with_avx512(const Work& work) {
  return work();
}
#endif

template <class Work>
auto vectorised(const Work& work) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512vl")) return with_avx512(work);
  if (__builtin_cpu_supports("avx2")) return with_avx2(work);
#endif
  return on_any_processor(work);
}

}  // namespace sdot
