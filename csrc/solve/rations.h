// How much mass a starved cell is given when its weight is raised.
#pragma once

#include <cstdint>

#include "solve/cells.h"

namespace sdot {

class Rations {
 public:
  explicit Rations(const Claims& claims) : claims_(claims) {}

  // Starts afresh, and returns the raises that an effort allows.
  long reset(double effort) {
    times_fed_.assign(claims_.masses.size(), 0);
    return static_cast<long>(effort * (count(claims_.masses) + 30));
  }

  // They shrink with each feeding, so that cells which can only take from each other end up
  // sharing.
  double of(int i) const {
    return 0.5 * claims_.masses[i] * (times_fed_[i] ? std::pow(0.8, times_fed_[i]) : 1);
  }
  Weight ceiling() const { return claims_.ceiling; }
  bool starves(int i, double mass, Weight weight) const {
    return mass < 0.25 * of(i) && ceiling() - weight > 0;
  }

  int times_fed(int i) const { return times_fed_[i]; }
  // Returns whether the cell may be fed again.
  bool note_feeding(int i) { return ++times_fed_[i] <= 100; }

  // Has `feed(cells, together)` raise the starved ones, and returns whether they may all come
  // again. Cells are first fed side by side. Those that come back take turns, or they would all
  // reach for the same place again.
  template <class Feed>
  bool serve(const std::vector<int>& starved, Feed feed) {
    std::vector<int> newcomers;
    for (const int i : starved) {
      if (times_fed(i) == 0)
        newcomers.push_back(i);
      else
        feed({i}, false);
    }
    feed(newcomers, true);
    return std::all_of(starved.begin(), starved.end(), [&](int i) { return note_feeding(i); });
  }

 private:
  const Claims& claims_;
  std::vector<std::uint8_t> times_fed_;
};

// The weight above `from` at which a cell holds `goal`, to within about a third, or else the
// ceiling. `guess` is at the rise.
template <class MassAt>
Weight weight_to_hold(double goal, Weight from, Weight ceiling, double guess, MassAt mass_at) {
  // The root of a mass is close to linear in the weight, once the cell has any.
  const auto size_at = [&](double rise) { return std::sqrt(mass_at(from + rise) / goal); };
  constexpr double too_small = 0.8, too_large = 1.15;
  double low = 0, low_size = size_at(0);
  if (low_size >= too_small) return from;
  if (ceiling.high < infinity && mass_at(ceiling) <= square(too_large) * goal) return ceiling;

  double high = guess, high_size = 0;
  for (int doubling = 0; doubling < 200 && (high_size = size_at(high)) < too_small; ++doubling) {
    low = high;
    low_size = high_size;
    high *= 3;
  }
  for (int step = 0; step < 100 && high_size > too_large; ++step) {
    const double secant = (1 - low_size) / (high_size - low_size);
    const double rise =
        low + (high - low) * (low_size > 0 && step % 2 == 0 ? secant : std::max(secant, 0.5));
    const double size = size_at(rise);
    if (size < too_small) {
      low = rise;
      low_size = size;
    } else {
      high = rise;
      high_size = size;
    }
  }
  return ceiling - from > high ? from + high : ceiling;
}

}  // namespace sdot
