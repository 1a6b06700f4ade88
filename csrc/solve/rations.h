// How much mass a starved cell is given when its weight is raised.
#pragma once

#include <cstdint>

#include "base/vec.h"

namespace sdot {

class Rations {
 public:
  explicit Rations(const Values& claims) : claims_(claims) {}

  // Starts afresh, and returns the raises that an effort allows.
  long reset(double effort) {
    times_fed_.assign(claims_.size(), 0);
    return static_cast<long>(effort * (count(claims_) + 30));
  }

  // They shrink with each feeding, so that cells which can only take from each other end up
  // sharing.
  double of(int i) const {
    return 0.5 * claims_[i] * (times_fed_[i] ? std::pow(0.8, times_fed_[i]) : 1);
  }
  bool starves(int i, double mass) const { return mass < 0.25 * of(i); }

  int times_fed(int i) const { return times_fed_[i]; }
  // Returns whether the cell may be fed again.
  bool note_feeding(int i) { return ++times_fed_[i] <= 100; }

 private:
  const Values& claims_;
  std::vector<std::uint8_t> times_fed_;
};

}  // namespace sdot
