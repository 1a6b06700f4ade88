#include "base/openmp.h"

#include <dlfcn.h>

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <system_error>
#include <thread>

namespace sdot {
namespace {

// Longer than most training steps. Switching on and off in each would cost more than it gains.
constexpr std::chrono::milliseconds linger(500);

// A forked child inherits these along with OpenMP's count of its threads, so they stay true there.
std::atomic<int> users{0};
std::atomic<long> uses{0};
std::atomic<bool> has_sleeper{false};

using Parallel = void (*)(void (*body)(void*), void* argument, unsigned threads, unsigned flags);

Parallel find_gnu_openmp() {
  const bool is_llvm_or_intel = dlsym(RTLD_DEFAULT, "__kmpc_fork_call");  // which imitate GNU's
  if (is_llvm_or_intel || std::getenv("OMP_WAIT_POLICY") || std::getenv("GOMP_SPINCOUNT"))
    return nullptr;
  return reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
}

void sleep_while_used(void*) {
  for (long seen = -1; users > 0 || uses != seen; std::this_thread::sleep_for(linger)) seen = uses;
}

}  // namespace

BriefOpenMPSpin::BriefOpenMPSpin() {
  static const Parallel parallel = find_gnu_openmp();
  ++users;
  if (!parallel || has_sleeper.exchange(true)) return;
  try {
    // OpenMP frees a team when the thread that made it ends.
    std::thread([] { parallel(sleep_while_used, nullptr, 2, 0), has_sleeper = false; }).detach();
  } catch (const std::system_error&) {
    has_sleeper = false;
  }
}

BriefOpenMPSpin::~BriefOpenMPSpin() { ++uses, --users; }

}  // namespace sdot
