// The sites that may have a share in each tile of a quadrature.
#pragma once

#include "solve/cost.h"
#include "targets/smoothed/quadrature.h"

namespace sdot {

class TileCandidates {
 public:
  // A site may have a share where its power is within the margin of the least.
  TileCandidates(const Quadrature& quadrature, const Cost& cost, double margin);

  void update(const std::vector<Site3>& sites, ThreadPool& pool);

  std::vector<int>& of(int tile) { return levels_[0].lists[tile]; }
  // One that won near its middle, as of the last update.
  const Site3& reference(int tile) const { return levels_[0].references[tile]; }

  // Calls visit(tile) wherever the power of a further site may come within the margin of `lag`
  // above the least, the likeliest first. The calls may lower `lag`.
  template <class Visit>
  void search(Bounds& bounds, const Site3& site, const double& lag, Visit visit) const {
    struct Box {
      double lowest;
      int level, index;
    } stack[8 * most_levels];
    stack[0] = {-infinity, count(levels_), 0};
    for (int size = 1; size > 0;) {
      const auto [lowest, level, index] = stack[--size];
      if (lowest > lag + margin_) continue;
      if (level == 0) {
        visit(index);
        continue;
      }
      const auto [least, at_probes] = bounds.compare(quadrature_.boxes[level - 1][index],
                                                     levels_[level - 1].rivals[index], site);
      int best = -1;
      double nearest = infinity;
      for (int k = 0; k < quadrature_.boxes[level - 1][index].size; ++k) {
        const bool is_near = !(least[k] > lag + margin_),
                   is_best = is_near & (at_probes[k] < nearest);
        best = is_best ? size : best, nearest = is_best ? at_probes[k] : nearest;
        stack[size] = {least[k], level - 1, 8 * index + k}, size += is_near;
      }
      if (best >= 0) std::swap(stack[best], stack[size - 1]);
    }
  }

 private:
  static constexpr int most_levels = 11;  // enough for any number of nodes that fits an int

  // These follow `Quadrature::boxes`, with an entry for each box.
  struct Level {
    std::vector<std::vector<int>> lists;
    std::vector<int> owners;
    std::vector<Site3> references;
    Buffer<EightSites> rivals;  // the same, for each group
  };

  const Quadrature& quadrature_;
  const Cost& cost_;
  const double margin_;
  std::vector<Level> levels_;
};

}  // namespace sdot
