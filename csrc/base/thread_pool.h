// The threads of one call. They leave when it ends, so a forked child misses nothing.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <memory>
#include <numeric>
#include <thread>
#include <vector>

namespace sdot {

struct Interrupted : std::exception {};

// Work whose result depends on its order is cut into blocks of this fixed size, never into one
// piece per thread. That keeps results bit-identical for any number of threads.
inline constexpr int block_size = 1024;

inline int block_count(int size, int grain = block_size) { return (size + grain - 1) / grain; }

class ThreadPool {
 public:
  // `stop_requested` is polled now and then, on the constructing thread only.
  explicit ThreadPool(int threads, std::function<bool()> stop_requested = {});
  // A pool of one for a task of `parent`, interrupted along with it.
  explicit ThreadPool(ThreadPool* parent) : parent_(parent) {}
  ~ThreadPool();

  int threads() const { return threads_; }

  // Throws Interrupted once a stop has been requested.
  void check();
  // The same, for loops whose steps are too short to look at the clock in each.
  void check_sometimes(long step) {
    if (step % 256 == 255) check();
  }

  // Calls task(0) … task(tasks − 1) and rethrows the first exception. Tasks must not call run.
  void run(int tasks, const std::function<void(int)>& task);

  // Calls body(begin, end) for ranges of `grain` items. Callers choose that so that a range takes
  // some tens of microseconds: much longer than handing it out, and short enough to share evenly.
  template <class Body>
  void for_ranges(int size, int grain, Body body) {
    const auto task = [&](int k) { body(k * grain, std::min(size, (k + 1) * grain)); };
    run(block_count(size, grain), std::cref(task));  // which spares an allocation
  }

  template <class Body>
  void for_each(int size, Body body, int grain = block_size) {
    for_ranges(size, grain, [&](int begin, int end) {
      for (int i = begin; i < end; ++i) body(i);
    });
  }

  // Adds up part(begin, end) in an order that does not depend on the threads.
  template <class Part>
  auto sum_ranges(int size, Part part) {
    using Total = decltype(part(0, 0));
    if (size <= block_size) return Total{} + part(0, size);
    std::vector<Total> parts(block_count(size));
    for_ranges(size, block_size,
               [&](int begin, int end) { parts[begin / block_size] = part(begin, end); });
    return std::accumulate(parts.begin(), parts.end(), Total{});
  }

  template <class Term>
  auto sum(int size, Term term) {
    return sum_ranges(size, [&](int begin, int end) {
      decltype(term(0)) part{};
      for (int i = begin; i < end; ++i) part = part + term(i);
      return part;
    });
  }

  // What fill(begin, end, found) appends for each range, in order.
  template <class Fill>
  std::vector<int> collect(int size, Fill fill) {
    std::vector<std::vector<int>> parts(block_count(size));
    for_ranges(size, block_size, [&](int begin, int end) {
      std::vector<int> part;
      fill(begin, end, part);
      parts[begin / block_size] = std::move(part);
    });
    std::vector<int> all;
    for (const auto& part : parts) all.insert(all.end(), part.begin(), part.end());
    return all;
  }

  // The indices that pass `test`, in order.
  template <class Test>
  std::vector<int> select(int size, Test test) {
    return collect(size, [&](int begin, int end, std::vector<int>& found) {
      for (int i = begin; i < end; ++i)
        if (test(i)) found.push_back(i);
    });
  }

 private:
  using Clock = std::chrono::steady_clock;
  struct Job;
  struct Mailbox;

  bool stopping();
  static void work_on(Job& job, int member);
  static void serve(Mailbox& mailbox, int member);

  ThreadPool* parent_ = nullptr;
  int threads_ = 1;
  std::function<bool()> stop_requested_;
  std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point last_poll_ = Clock::now();
  std::atomic<bool> stopped_{false};

  std::shared_ptr<Mailbox> mailbox_;  // made for the first job that is shared
};

}  // namespace sdot
