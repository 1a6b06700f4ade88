#pragma once
#include <atomic>
#include <cstdio>
#include <cstdlib>
namespace sdot {
inline double tune(const char* name, double value) {
  const char* s = getenv(name);
  return s ? atof(s) : value;
}
inline std::atomic<long> counters[4];
inline const int verbose = tune("VERB", 0);
}  // namespace sdot
