#include "base/openmp.h"

#include <dlfcn.h>
#include <pthread.h>

#include <atomic>
#include <chrono>
#include <cstdlib>

#include "base/threads.h"

namespace sdot {
namespace {

// In shorter training steps, switching on and off would cost more than it gains. It is no longer,
// since one slow solve among brief ones makes all of torch's operations wake a thread meanwhile.
constexpr std::chrono::milliseconds linger(50);

// A forked child inherits these along with OpenMP's count of its threads, so they stay true there.
std::atomic<int> users{0};
std::atomic<long> uses{0};
std::atomic<bool> has_sleeper{false};

template <class Function>
Function* find(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
}

using Parallel = void(void (*body)(void*), void* argument, unsigned threads, unsigned flags);

Parallel* find_gnu_openmp() {
  const bool is_llvm_or_intel = dlsym(RTLD_DEFAULT, "__kmpc_fork_call");  // which imitate GNU's
  if (is_llvm_or_intel || std::getenv("OMP_WAIT_POLICY") || std::getenv("GOMP_SPINCOUNT"))
    return nullptr;
  return find<Parallel>("GOMP_parallel");
}

std::atomic<bool> is_starting{false};

void sleep_while_used(void*) {
  is_starting = false;
  for (long seen = -1; users > 0 || uses != seen; std::this_thread::sleep_for(linger)) seen = uses;
}

}  // namespace

void unbind_from_openmp_place([[maybe_unused]] std::thread& thread) noexcept {
#ifdef __linux__
  static const auto count_places = find<int()>("omp_get_num_places");
  static const auto count_cores = find<int(int)>("omp_get_place_num_procs");
  static const auto list_cores = find<void(int, int*)>("omp_get_place_proc_ids");
  const int places = count_places && count_cores && list_cores ? count_places() : 0;
  cpu_set_t own, others{};
  if (places < 2 || pthread_getaffinity_np(pthread_self(), sizeof own, &own) != 0) return;
  bool is_bound = false;  // otherwise the user has chosen its cores
  for (int k = 0; k < places; ++k) {
    int cores[CPU_SETSIZE];
    if (count_cores(k) > CPU_SETSIZE) return;
    list_cores(k, cores);
    cpu_set_t place{};
    for (int c = 0; c < count_cores(k); ++c) CPU_SET(cores[c], &place);
    if (CPU_EQUAL(&place, &own)) is_bound = true;
    // The hardware threads of its own place stay open, if there are several.
    if (!CPU_EQUAL(&place, &own) || count_cores(k) > 1) CPU_OR(&others, &others, &place);
  }
  if (is_bound) pthread_setaffinity_np(thread.native_handle(), sizeof others, &others);
#endif
}

BriefOpenMPSpin::BriefOpenMPSpin() {
  static Parallel* const parallel = find_gnu_openmp();
  ++users;
  if (!parallel || has_sleeper.exchange(true)) return;
  // OpenMP frees a team when the thread that made it ends. It ends the process if it cannot start
  // one, so the caller must not take the memory for that in the meantime.
  constexpr std::size_t room = std::size_t(1) << 30;
  is_starting = true;
  if (has_room(room) &&
      start_thread([] { parallel(sleep_while_used, nullptr, 2, 0), has_sleeper = false; }))
    while (is_starting) std::this_thread::yield();
  else
    has_sleeper = false;
}

BriefOpenMPSpin::~BriefOpenMPSpin() { ++uses, --users; }

}  // namespace sdot
