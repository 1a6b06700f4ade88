// The mesh in tiles of a few cells each, and the sites that may own part of each tile.
#pragma once

#include "targets/mesh/balls.h"
#include "targets/mesh/face_clipper.h"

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

  Tiling(const Bvh& tree, int cells, int cells_per_tile, bool balls);

  // Narrows `candidates` down to each tile.
  void update(const Site3* sites, std::vector<int> candidates, ThreadPool& pool);

  const Bvh& tree() const { return tree_; }
  bool has_balls() const { return balls_; }
  int size() const { return count(tiles_); }
  const Region& region(int k) const { return regions_[k]; }
  const Region& tile(int t) const { return regions_[tiles_[t]]; }
  // The references of its parts, as of the last update.
  const EightSites& rivals(const Region& region) const { return rivals_[region.tile]; }
  template <class Shares>
  void keep_only(int t, const Shares& shares) {
    auto& candidates = regions_[tiles_[t]].candidates;
    candidates.clear();
    for (const auto& share : shares) candidates.push_back(share.site);
  }
  void admit(int t, int site) {
    auto& candidates = regions_[tiles_[t]].candidates;
    const auto at = std::lower_bound(candidates.begin(), candidates.end(), site);
    if (at == candidates.end() || *at != site) candidates.insert(at, site);
  }

  // Hands the pieces of each tile to a visitor.
  template <class Make>
  void sweep(const std::vector<int>& tiles, const Site3* sites, ThreadPool& pool,
             Make make_visitor) const {
    pool.for_ranges(
        count(tiles),
        pool.threads() == 1 ? 1 + count(tiles) : 2 + count(tiles) / (8 * pool.threads()),
        [&](int begin, int end) {
          FaceClipper clipper(tree_);
          auto visitor = make_visitor();
          for (int k = begin; k < end; ++k) {
            pool.check();
            const Region& part = tile(tiles[k]);
            if (k + 1 < end) tree_.prefetch(tree_.nodes[tile(tiles[k + 1]).node]);
            visitor.open(tiles[k], part.candidates);
            WithinBalls trimmed({tree_, sites, part.candidates.data()}, visitor);
            if (balls_)
              clipper.sweep(part.node, sites, part.candidates, part.reference, trimmed);
            else
              clipper.sweep(part.node, sites, part.candidates, part.reference, visitor);
            visitor.close(tiles[k], part.candidates);
          }
        });
  }

 private:
  const Bvh& tree_;
  bool balls_;
  std::vector<Region> regions_;  // level by level
  std::vector<int> levels_, tiles_;
  Buffer<EightSites> rivals_;
};

}  // namespace sdot
