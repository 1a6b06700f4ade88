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
std::vector<Level<D>> levels_of(Level<D> finest, int fewest, Cluster cluster, ThreadPool& pool) {
  std::vector<Level<D>> levels;
  levels.push_back(std::move(finest));
  while (count(levels.back().sites) > fewest) {
    const Level<D>& fine = levels.back();
    const int size = block_count(count(fine.sites), cluster_size);
    Level<D> coarse{std::vector<Site<D>>(size), Values(size), std::vector<int>(size)};
    pool.for_each(size, [&](int k) {
      const int begin = k * cluster_size, end = std::min(begin + cluster_size, count(fine.sites));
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
      coarse.sites[k] = fine.sites[nearest], coarse.masses[k] = mass, coarse.kept[k] = nearest;
      if (cluster == Cluster::at_centre)
        coarse.sites[k].position = fine.sites[begin].position + moment / mass;
    });
    levels.push_back(std::move(coarse));
  }
  return levels;
}

}  // namespace sdot
