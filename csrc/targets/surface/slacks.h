// Keeps a step from emptying the thin cells of a cost with a bounded slope, such as the distance.
//
// A site has no cell once another leads it in weight by their distance times that slope. Just short
// of that, the cell is a thin ray whose mass is the root of the slack that is left, so Newton's
// linear model overshoots. As in an interior point method, a step may use up only part of a slack.
#pragma once

#include "base/box.h"
#include "base/site.h"

namespace sdot {

class Slacks {
 public:
  // Of the pairs that share a facet.
  template <class Pairs>
  void assign(const Pairs& pairs, const Site3* sites, const Box<3>& box, double slope) {
    slacks_.clear();
    for (const auto& pair : pairs) {
      const bool is_turned = sites[pair.i].weight - sites[pair.j].weight < 0;
      const int high = is_turned ? pair.j : pair.i, low = pair.i + pair.j - high;
      const Vec3 place = sites[low].position;
      const double most = slope * norm(box.copy_nearest(place, sites[high].position) - place);
      slacks_.push_back({high, low, most, most - (sites[high].weight - sites[low].weight)});
    }
    // A raise then comes before those that it makes necessary.
    std::sort(slacks_.begin(), slacks_.end(), [&](const Slack& a, const Slack& b) {
      return sites[a.high].weight - sites[b.high].weight > 0;
    });
  }

  void restrain(std::vector<Weight>& weights) const {
    for (const auto& [high, low, most, slack] : slacks_) {
      const double shortfall = kept_share * slack - (most - (weights[high] - weights[low]));
      if (shortfall > 0) weights[low] += shortfall;
    }
  }

 private:
  static constexpr double kept_share = 0.2;

  struct Slack {
    int high, low;
    double most, slack;  // the lead at which the second has no cell, and what is left of that
  };

  std::vector<Slack> slacks_;
};

}  // namespace sdot
