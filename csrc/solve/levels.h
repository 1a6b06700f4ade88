// The levels of the multiscale method of Mérigot (2011) and Lévy (2015), with the nodes of the k-d
// tree as clusters.
#pragma once

#include "solve/target.h"

namespace sdot {

template <int D>
struct Level {
  std::vector<Site<D>> sites;
  Values masses;
  std::vector<int> kept;  // where each site stands in the next finer level
};

// Where a cluster puts its mass.
enum class Cluster { at_centre, at_nearest_member };

// From the given level down to one with at most so many sites.
template <int D>
std::vector<Level<D>> levels_of(Level<D> finest, int fewest, Cluster cluster) {
  std::vector<Level<D>> levels;
  levels.push_back(std::move(finest));
  while (count(levels.back().sites) > fewest) {
    const Level<D>& fine = levels.back();
    Level<D> coarse;
    for (int begin = 0; begin < count(fine.sites); begin += cluster_size) {
      const int end = std::min(begin + cluster_size, count(fine.sites));
      const auto from_first = [&](int i) {
        return fine.sites[i].position - fine.sites[begin].position;
      };
      double mass = 0;
      Vec<D> moment;
      for (int i = begin; i < end; ++i) {
        mass += fine.masses[i];
        moment += fine.masses[i] * from_first(i);
      }
      int nearest = begin;
      for (int i = begin; i < end; ++i)
        if (norm2(from_first(i) - moment / mass) < norm2(from_first(nearest) - moment / mass))
          nearest = i;
      coarse.sites.push_back(fine.sites[nearest]);
      if (cluster == Cluster::at_centre)
        coarse.sites.back().position = fine.sites[begin].position + moment / mass;
      coarse.masses.push_back(mass);
      coarse.kept.push_back(nearest);
    }
    levels.push_back(std::move(coarse));
  }
  return levels;
}

}  // namespace sdot
