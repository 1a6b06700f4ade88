#pragma once

#include <mutex>
#include <optional>

namespace sdot {

// A value that is made when any thread first asks for it. If that throws, the next one tries again.
template <class Value>
class Lazy {
 public:
  template <class Make>
  const Value& get(Make make) const {
    std::lock_guard lock(mutex_);
    if (!value_) value_.emplace(make());
    return *value_;
  }

 private:
  mutable std::mutex mutex_;
  mutable std::optional<Value> value_;
};

}  // namespace sdot
