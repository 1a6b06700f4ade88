// The threads of one call. They leave when it ends, so a forked child misses nothing.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <memory>
#include <numeric>
#include <optional>
#include <thread>
#include <vector>

#include "base/openmp.h"
#include "base/vec.h"

namespace sdot {

struct Interrupted : std::exception {};

// Work whose result depends on its order is cut into blocks of this fixed size, never into one
// piece per thread. That keeps results bit-identical for any number of threads.
inline constexpr int block_size = 1024;

inline int block_count(int size, int grain = block_size) { return (size + grain - 1) / grain; }

class ThreadPool {
 public:
  // `stop_requested` is polled now and then, on the constructing thread only. If the work is
  // expected to be brief, other threads only start once it has proved not to be.
  explicit ThreadPool(int threads, std::function<bool()> stop_requested = {},
                      double expected_seconds = infinity);
  // A pool of one for a task of `parent`, interrupted along with it.
  explicit ThreadPool(ThreadPool* parent) : parent_(parent) {}
  ~ThreadPool();

  // That could work on a loop now.
  int threads() const;

  // Throws Interrupted once a stop has been requested.
  void check();
  // The same, for loops whose steps are too short to look at the clock in each.
  void check_sometimes(long step) {
    if (step % 256 == 255) check();
  }

  // Calls task(0) … task(tasks − 1) and rethrows the first exception. Tasks must not call run.
  void run(int tasks, const std::function<void(int)>& task) { run(tasks, task, false); }

  // The same for large tasks, which are taken in order. Each gets a pool for its own loops, in
  // which the threads help that have run out of items.
  void for_items(int items, const std::function<void(int, ThreadPool&)>& item);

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

  // The same, with the digits of a `Sum`.
  template <class Term>
  Sum exact_sum(int size, Term term) {
    std::vector<Sum> parts(block_count(size));
    for_ranges(size, block_size, [&](int begin, int end) {
      Sum part;
      for (int i = begin; i < end; ++i) part += term(i);
      parts[begin / block_size] = part;
    });
    Sum total;
    for (const Sum& part : parts) (total += part.high) += part.low;
    return total;
  }

  template <class Term>
  double most(int size, Term term) {
    struct Most {
      double value = -infinity;
      Most operator+(Most b) const { return {std::max(value, b.value)}; }
    };
    return sum(size, [&](int i) { return Most{term(i)}; }).value;
  }

  // What `make` gives for each index.
  template <class Make>
  auto map(int size, Make make) {
    std::vector<decltype(make(0))> all(size);
    for_each(size, [&](int i) { all[i] = make(i); });
    return all;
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

  // For benchmarks. While this is set, pools cut their work as if they had so many threads, run it
  // on one, and add up the seconds that those threads would have saved. They also add up the
  // seconds in loops of several tasks.
  static inline int simulated_threads = 0;
  static inline double simulated_saving = 0, simulated_loops = 0;

 private:
  using Clock = std::chrono::steady_clock;
  struct Job;
  struct Crew;

  bool stopping();
  bool has_help() const;
  void run(int tasks, const std::function<void(int)>& task, bool helps_others);
  void share(int begin, int end, const std::function<void(int)>& task, bool helps_others);
  void simulate(int tasks, const std::function<void(int)>& task, bool are_items);

  ThreadPool* parent_ = nullptr;
  int threads_ = 1;
  std::function<bool()> stop_requested_;
  std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point last_poll_ = Clock::now(), shares_from_ = last_poll_;
  std::atomic<bool> stopped_{false};

  std::shared_ptr<Crew> crew_;  // made for the first job that is shared; an item has its parent's
  std::optional<BriefOpenMPSpin> brief_spin_;
};

}  // namespace sdot
