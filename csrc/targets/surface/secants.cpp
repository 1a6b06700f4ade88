#include "targets/surface/secants.h"

#include "base/pair_map.h"

namespace sdot {
namespace {

struct Change {
  int site;
  double actual, predicted;
};

// `places` is scratch memory with an entry for each site.
void list_changes(const TileSums& before, const TileSums& after, const Values& rises,
                  std::vector<int>& places, std::vector<Change>& changes) {
  changes.clear();
  const auto of = [&](int site) -> Change& {
    int& place = places[site];
    if (place >= count(changes) || changes[place].site != site)
      place = count(changes), changes.push_back({site, 0, 0});
    return changes[place];
  };
  for (const Share& share : before.shares) {
    Change& change = of(share.site);
    change.actual -= share.mass, change.predicted += share.boundary * rises[share.site];
  }
  for (const Share& share : after.shares) of(share.site).actual += share.mass;
  for (const JacobianEntry& entry : before.entries) {
    const double flow = entry.weight * (rises[entry.i] - rises[entry.j]);
    of(entry.i).predicted += flow;
    of(entry.j).predicted -= flow;
  }
}

}  // namespace

std::vector<Secant> find_secants(const std::vector<TileSums>& before,
                                 const std::vector<TileSums>& after, const Values& rises,
                                 const Values& masses, const Values& prescribed, double share,
                                 ThreadPool& pool) {
  const auto is_off = [&](const Share& part) {
    return std::abs(masses[part.site] - prescribed[part.site]) > share * prescribed[part.site];
  };
  std::vector<Secant> of_tiles(before.size());
  pool.for_ranges(count(before), 1 + count(before) / (2 * pool.threads()), [&](int begin, int end) {
    std::vector<Change> changes;
    std::vector<int> places(masses.size());
    for (int t = begin; t < end; ++t) {
      if (std::none_of(after[t].shares.begin(), after[t].shares.end(), is_off)) continue;
      list_changes(before[t], after[t], rises, places, changes);
      int i = -1, j = -1;
      double gained = 0, lost = 0;
      for (const auto& [site, actual, predicted] : changes) {
        const double excess = actual - predicted;
        if (std::abs(excess) < std::abs(predicted) || actual * excess <= 0) continue;
        if (excess > gained) gained = excess, i = site;
        if (-excess > lost) lost = -excess, j = site;
      }
      const double moved = std::min(gained, lost);
      if (moved > 0 && moved > share * std::min(prescribed[i], prescribed[j]) &&
          rises[i] > rises[j])
        of_tiles[t] = {i, j, moved, rises[i] - rises[j]};
    }
  });
  const auto is_none = [](const Secant& secant) { return secant.mass == 0; };
  of_tiles.erase(std::remove_if(of_tiles.begin(), of_tiles.end(), is_none), of_tiles.end());
  PairMap<Secant> sums(of_tiles.empty() ? 0 : count(masses));
  for (const auto& [i, j, mass, rise] : of_tiles) {
    Secant& sum = sums.between(i, j);
    sum.mass += mass, sum.rise = rise;
  }
  return {sums.begin(), sums.end()};
}

}  // namespace sdot
