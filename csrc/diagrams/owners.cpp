#include "base/kd_tree.h"
#include "diagrams/bounds.h"
#include "solve/cost.h"

namespace sdot {
namespace {

// Goes down the k-d tree of the places, and culls the candidates on the way.
struct OwnerSearch {
  static constexpr int few = 64;  // places, for which trying all candidates is quicker

  void descend(int begin, int end, const std::vector<int>& candidates, int reference) {
    const Bounds::List all =
        bounds.assign(sites.data(), candidates, reference, places[order[(begin + end) / 2]]);
    if (end - begin <= few || count(candidates) == 1) return try_all(begin, end, all, candidates);
    // The nodes three levels down, or leaves where the tree ends sooner.
    std::vector<int> ends{begin, end};
    for (int level = 0; level < 3; ++level)
      for (int k = count(ends) - 1; k > 0; --k)
        if (ends[k] - ends[k - 1] > 1)
          ends.insert(ends.begin() + k, kd_split(ends[k - 1], ends[k]));
    EightBoxes boxes;
    boxes.size = count(ends) - 1;
    for (int k = 0; k < 8; ++k)
      boxes.set(k, k < boxes.size ? bounds_of(ends[k], ends[k + 1]) : boxes.get(0));
    Bounds::Lists lists;
    bounds.cull(all, boxes, lists, 0);
    std::vector<int> kept;
    for (int k = 0; k < boxes.size; ++k) {
      const Bounds::List& list = lists.of[k];
      kept.resize(list.size);
      for (int j = 0; j < list.size; ++j) kept[j] = candidates[list.begin[j]];
      descend(ends[k], ends[k + 1], kept, candidates[list.owner]);
    }
  }

  OrientedBox bounds_of(int begin, int end) const {
    BoundingBox box;
    for (int k = begin; k < end; ++k) box.include(places[order[k]]);
    const Vec3 half = box.size() / 2;
    return {box.middle(),
            {{{half.x, 0, 0}, {0, half.y, 0}, {0, 0, half.z}}},
            places[order[(begin + end) / 2]]};
  }

  void try_all(int begin, int end, const Bounds::List& all, const std::vector<int>& candidates) {
    for (int first = begin; first < end; first += 8) {
      EightVectors some;
      for (int k = 0; k < 8; ++k) some.set(k, places[order[std::min(first + k, end - 1)]]);
      const std::array<int, 8> owners = bounds.owners(all, some);
      for (int k = first; k < std::min(first + 8, end); ++k)
        found[order[k]] = candidates[owners[k - first]];
    }
  }

  const std::vector<Site3>& sites;
  const std::vector<Vec3>& places;
  const std::vector<int>& order;
  std::vector<int>& found;
  Bounds& bounds;
};

}  // namespace

std::vector<int> owners_of(const Cost& cost, const std::vector<Site3>& sites,
                           const std::vector<Vec3>& places, ThreadPool& pool) {
  const std::vector<int> order = kd_order(places, pool);
  std::vector<int> found(places.size());
  int grain = 16 * block_size;  // a node of the tree, large enough to repay a pass over all sites
  while (grain < count(sites)) grain *= 4;
  pool.for_ranges(count(places), grain, [&](int begin, int end) {
    OwnerSearch{sites, places, order, found, *cost.bounds()}.descend(begin, end,
                                                                     up_to(count(sites)), 0);
  });
  return found;
}

}  // namespace sdot
