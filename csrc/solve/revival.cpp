#include "solve/revival.h"

namespace sdot {
namespace {

// Of its goal. With more, raises cost more time than they save; with less, there are more steps.
constexpr double empty_share = 0.15;
// A goal shrinks with each raise, so that cells which can only take from each other end up sharing.
constexpr double goal_decay = 0.8;
constexpr int max_raises = 100;  // by then the goal has shrunk by ten orders of magnitude
constexpr int extra_sites = 30;  // in the budget, so that a tiny problem gets some raises too

}  // namespace

RootFinder Revival::finder_for(int i) const {
  const int times = times_raised_[i];
  return {goals[i] * (times ? std::pow(goal_decay, times) : 1), bound, times};
}

std::vector<int> Revival::empty_cells() const {
  // A distant ball grows in steps that are as large as the rounding in its mass.
  const bool has_balls = !map_.boundaries.empty();
  return pool_.select(count(goals), [&](int i) {
    return map_.masses[i] + has_balls * map_.rounding[i] < empty_share * finder_for(i).goal &&
           bound - weights_[i] > 0;
  });
}

bool Revival::run(Budget budget, const std::function<std::vector<int>()>& find_empty) {
  times_raised_.assign(goals.size(), 0);
  map_.set_weights(weights_);
  const int sites = count(goals) + extra_sites;
  for (double raises_left = budget.in_all * sites;;) {
    std::vector<int> empty = map_.rebuild();
    if (empty.empty()) empty = find_empty();
    if (empty.empty()) return true;
    const auto is_hopeless = [&](int i) { return times_raised_[i] == max_raises; };
    if ((raises_left -= count(empty)) < 0 || count(empty) > budget.at_once * sites ||
        std::any_of(empty.begin(), empty.end(), is_hopeless))
      return false;
    raise(empty);
  }
}

// Each is raised against the others as they stood before, so they can be raised in parallel.
void Revival::raise(const std::vector<int>& sites) {
  pool_.for_ranges(count(sites),
                   pool_.threads() == 1 ? count(sites) : 8 + count(sites) / (8 * pool_.threads()),
                   [&](int begin, int end) {
                     const auto trial = map_.trial_cell();
                     for (int k = begin; k < end; ++k) {
                       pool_.check();
                       weights_[sites[k]] = trial->solve(sites[k], finder_for(sites[k]));
                     }
                   });
  for (const int i : sites) map_.raise(i, weights_[i]), ++times_raised_[i];
}

}  // namespace sdot
