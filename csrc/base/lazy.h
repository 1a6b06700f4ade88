// What threads make once and then share. A forked child may inherit it half made, from a thread
// that the child does not have.
#pragma once

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <memory>
#include <mutex>
#include <thread>

namespace sdot {

// A lock that such a child takes over. What it guards must be valid at every moment.
class ProcessLock {
 public:
  void lock() {
    const pid_t own = getpid();
    while (holder_.exchange(own, std::memory_order_acquire) == own)
      std::this_thread::sleep_for(std::chrono::microseconds(50));
  }
  void unlock() { holder_.store(0, std::memory_order_release); }

 private:
  std::atomic<pid_t> holder_{0};
};

// Owns a value, and replaces it in one step.
template <class Value>
class Published {
 public:
  ~Published() { delete value_.load(); }

  Value* get() const { return value_.load(std::memory_order_acquire); }
  std::unique_ptr<Value> exchange(std::unique_ptr<Value> next) {
    return std::unique_ptr<Value>(value_.exchange(next.release()));
  }

 private:
  std::atomic<Value*> value_{nullptr};
};

// A value that is made when any thread first asks for it. If that throws, the next one tries again.
template <class Value>
class Lazy {
 public:
  template <class Make>
  const Value& get(Make make) const {
    if (const Value* known = value_.get()) return *known;
    std::lock_guard guard(lock_);
    if (!value_.get()) value_.exchange(std::unique_ptr<Value>(new Value(make())));
    return *value_.get();
  }

 private:
  mutable ProcessLock lock_;
  mutable Published<Value> value_;
};

}  // namespace sdot
