// The one traversal of a surface, for any cost. The tree is cut into tiles of a few cells each, and
// the sites are culled down to those that may own part of each tile, and then of each leaf.
#pragma once

#include <deque>

#include "targets/surface/bvh.h"

namespace sdot {

class Tiling {
 public:
  // A node of the hierarchy. Those without parts are the tiles.
  struct Region {
    int node;
    int first_part = 0, parts = 0;
    int tile = -1;  // or, if it has parts, the place of their references in `rivals_`
    int reference = 0;
    std::vector<int> candidates;  // sorted
  };

  Tiling(const Bvh& tree, const Cost& cost, const Site3* sites, int cells, int cells_per_tile,
         bool balls);

  // Narrows `candidates` down to each tile. As a Verlet list does, it keeps a margin, and culls
  // again only when the weights have used that up.
  void update(std::vector<int> candidates, ThreadPool& pool);

  int size() const { return count(tiles_); }
  const Region& region(int k) const { return regions_[k]; }
  const Region& tile(int t) const { return regions_[tiles_[t]]; }
  std::vector<int>& edit_candidates(int t) { return margin_ = 0, regions_[tiles_[t]].candidates; }
  // The references of its parts, as of the last update.
  const EightSites& rivals(const Region& region) const { return rivals_[region.tile]; }

  // Calls worker(tile) for each that is listed, with a worker for each thread.
  template <class Make>
  void for_tiles(const std::vector<int>& listed, ThreadPool& pool, Make make_worker) const {
    const int grain =
        pool.threads() == 1 ? 1 + count(listed) : 2 + count(listed) / (8 * pool.threads());
    pool.for_ranges(count(listed), grain, [&](int begin, int end) {
      auto worker = make_worker();
      for (int k = begin; k < end; ++k) {
        pool.check();
        if (k + 1 < end) tree.prefetch(tree.nodes[tile(listed[k + 1]).node]);
        worker(listed[k]);
      }
    });
  }

  const Bvh& tree;
  const Cost& cost;
  const Site3* const sites;
  const bool has_balls;

 private:
  void cull(ThreadPool& pool);

  std::vector<Region> regions_;  // level by level
  std::vector<int> levels_, tiles_;
  Buffer<EightSites> rivals_;
  std::vector<Weight> culled_at_;  // the weights of the candidates
  double margin_ = 0;              // by which they were culled
  const double most_margin_;
};

// Goes down from a tile to its leaves. Sites are known by their place among the tile's candidates.
class TileWalker {
 public:
  TileWalker(const Tiling& tiling, Bounds& bounds)
      : tiling_(tiling), tree_(tiling.tree), bounds_(bounds) {}

  // Calls visit(node, list) for each node, which returns whether that has dealt with it. It must
  // deal with a leaf. Of a node's children, it visits those in the mask choose(boxes, lists).
  template <class Visit, class Choose>
  void walk(int tile, Visit visit, Choose choose) {
    const Tiling::Region& region = tiling_.tile(tile);
    const Node& top = tree_.nodes[region.node];
    descend(top,
            bounds_.assign(tiling_.sites, region.candidates, region.reference, tree_.probe(top)), 0,
            visit, choose);
  }
  template <class Visit>
  void walk(int tile, Visit visit) {
    walk(tile, visit, [](const EightBoxes&, const Bounds::Lists&) { return ~0u; });
  }

 private:
  template <class Visit, class Choose>
  void descend(const Node& node, const Bounds::List& list, int depth, Visit& visit,
               Choose& choose) {
    if (visit(node, list)) return;
    if (count(lists_) == depth) lists_.emplace_back();
    Bounds::Lists& lists = lists_[depth];
    tree_.prefetch(tree_.nodes[node.first_child]);
    bounds_.cull(list, tree_.boxes[node.data], lists, 0);
    const unsigned chosen = choose(tree_.boxes[node.data], lists);
    for (int k = 0; k < node.children; ++k) {
      if (k + 1 < node.children && lists.of[k + 1].size > 1)
        tree_.prefetch(tree_.nodes[node.first_child + k + 1]);
      if (chosen >> k & 1)
        descend(tree_.nodes[node.first_child + k], lists.of[k], depth + 1, visit, choose);
    }
  }

  const Tiling& tiling_;
  const Bvh& tree_;
  Bounds& bounds_;
  std::deque<Bounds::Lists> lists_;  // for each depth
};

}  // namespace sdot
