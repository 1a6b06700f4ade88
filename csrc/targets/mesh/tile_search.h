// A branch-and-bound search for the tiles that a cell may reach as its weight rises.
#pragma once

#include "targets/mesh/tiling.h"

namespace sdot {

class TileSearch {
 public:
  TileSearch(const Tiling& tiling, const Site3* sites) : tiling_(tiling), sites_(sites) {}

  // Calls visit(tile) for each that the cell may reach with the `rise`, the likeliest first. The
  // calls may lower it. `place` is where the site stands in the list of sites.
  template <class Visit>
  void run(const Site3& searching, int place, double most_rise, Visit visit) {
    site = searching, self = place, rise = most_rise;
    visited_.clear();
    descend(tiling_.region(0), -infinity, visit);
  }

  // Those that it may reach with the rise as it is now.
  void list_reached(std::vector<int>& tiles) const {
    tiles.clear();
    for (const auto& [least, tile] : visited_)
      if (least <= rise + 4 * epsilon * std::abs(rise)) tiles.push_back(tile);
  }

  // Any site's power bounds the least one from above, and so bounds the rise from below.
  double least_rise(const OrientedBox& bounds, const Site3& rival) const {
    const double diff = bounds.least_difference(rival, site);
    return tiling_.has_balls() ? std::max(diff, power_range(site, bounds).x) : diff;
  }
  // To win a place where its power exceeds the owner's by `diff`.
  double rise_at(Vec3 x, double diff) const {
    return tiling_.has_balls() ? std::max(diff, power_at(site, x)) : diff;
  }

  Site3 site;
  int self = 0;
  double rise = 0;

 private:
  template <class Visit>
  void descend(const Tiling::Region& region, double least, Visit& visit) {
    if (!region.parts) return visited_.emplace_back(least, region.tile), visit(region.tile);
    const Bvh& tree = tiling_.tree();
    const EightBoxes& boxes = tree.boxes[tree.nodes[region.node].data];
    auto [lowest, at_probes] = compare(boxes, tiling_.rivals(region), site);
    int order[8], size = 0;
    for (int k = 0; k < region.parts; ++k) order[size] = k, size += !(lowest[k] > rise);
    for (int turn = 0; turn < size; ++turn) {
      for (int k = turn + 1; k < size; ++k)
        if (at_probes[order[k]] < at_probes[order[turn]]) std::swap(order[k], order[turn]);
      const int k = order[turn];
      const Tiling::Region& part = tiling_.region(region.first_part + k);
      if (lowest[k] > rise) continue;
      // In a pile or on a line, the candidate that is next to the site in the list bounds it best.
      const auto& listed = part.candidates;
      if (count(listed) > crowd || tiling_.has_balls()) {
        const int next = *std::lower_bound(listed.begin(), listed.end() - 1, self);
        lowest[k] = std::max(lowest[k], least_rise(boxes.get(k), sites_[next]));
      }
      if (!(lowest[k] > rise)) descend(part, lowest[k], visit);
    }
  }

  // With fewer candidates, a second bound costs more than it saves.
  static constexpr int crowd = 64;

  const Tiling& tiling_;
  const Site3* sites_;
  std::vector<std::pair<double, int>> visited_;  // tiles, after the least rise that reaches each
};

}  // namespace sdot
