#include "base/threads.h"

#include <sys/mman.h>

#include <chrono>
#include <exception>
#include <thread>

#include "base/openmp.h"

namespace sdot {

constexpr std::size_t megabyte = 1 << 20;

bool has_room(std::size_t bytes) {
  void* const memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
  return memory != MAP_FAILED && munmap(memory, bytes) == 0;
}

void prepare_to_throw() { [[maybe_unused]] const volatile int used = std::uncaught_exceptions(); }

bool start_thread(std::function<void()> work) {
  if (!has_room(32 * megabyte)) return false;
  try {
    std::thread thread([work = std::move(work)] {
      // Another thread may have taken that room since. It frees it once it runs out.
      while (!has_room(4 * megabyte)) std::this_thread::sleep_for(std::chrono::milliseconds(1));
      prepare_to_throw(), work();
    });
    unbind_from_openmp_place(thread);
    thread.detach();
    return true;
  } catch (const std::exception&) {
    return false;
  }
}

}  // namespace sdot
