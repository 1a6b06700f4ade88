// The mesh in tiles of a few cells each, and the sites that may own part of each tile.
#pragma once

#include <utility>

#include "targets/mesh/balls.h"
#include "targets/mesh/cutter.h"

namespace sdot {

class Tiling {
 public:
  // A node of the hierarchy. Those without parts are the tiles.
  struct Region {
    int node, parent;
    int first_part = 0, parts = 0;
    int tile = -1;
    int favourite = 0;
    std::vector<int> field;  // sorted
  };

  Tiling(const Hierarchy& tree, int cells, int cells_per_tile, bool balls);

  // Narrows `field` down to each tile.
  void update(const Site3* sites, std::vector<int> field, Team& team);

  const Hierarchy& tree() const { return tree_; }
  bool has_balls() const { return balls_; }
  int size() const { return count(tiles_); }
  const Region& region(int k) const { return regions_[k]; }
  const Region& tile(int t) const { return regions_[tiles_[t]]; }
  void admit(int t, int site) {
    auto& field = regions_[tiles_[t]].field;
    const auto at = std::lower_bound(field.begin(), field.end(), site);
    if (at == field.end() || *at != site) field.insert(at, site);
  }

  // Shows each of the tiles to a visitor, between its `open(t, field)` and `close(t, field)`.
  template <class Make>
  void sweep(const std::vector<int>& tiles, const Site3* sites, Team& team,
             Make make_visitor) const {
    team.for_ranges(count(tiles), std::clamp(count(tiles) / 32, 2, 64), [&](int begin, int end) {
      Cutter cutter(tree_);
      auto visitor = make_visitor();
      for (int k = begin; k < end; ++k) {
        const Region& part = tile(tiles[k]);
        visitor.open(tiles[k], part.field);
        WithinBalls trimmed({tree_, sites, part.field.data()}, visitor);
        if (balls_)
          cutter.sweep(part.node, sites, part.field, part.favourite, trimmed);
        else
          cutter.sweep(part.node, sites, part.field, part.favourite, visitor);
        visitor.close(tiles[k], part.field);
      }
    });
  }

 private:
  const Hierarchy& tree_;
  bool balls_;
  std::vector<Region> regions_;  // by generations
  std::vector<int> generations_, tiles_;
};

// Sums of something over pairs of sites: a `Link` has members i < j, and `+=`.
template <class Link>
class Links {
 public:
  void reset(int sites) { newest_.assign(sites, -1), older_.clear(), all.clear(); }

  Link& between(int a, int b) {
    const int i = std::min(a, b), j = std::max(a, b);
    for (int k = newest_[i]; k >= 0; k = older_[k])
      if (all[k].j == j) return all[k];
    older_.push_back(std::exchange(newest_[i], count(all)));
    Link& link = all.emplace_back();
    link.i = i, link.j = j;
    return link;
  }

  // Those of a tile, under the sites' own numbers.
  void export_to(std::vector<Link>& links, const std::vector<int>& field) const {
    links = all;
    for (Link& link : links) link.i = field[link.i], link.j = field[link.j];
  }

  std::vector<Link> all;

 private:
  std::vector<int> newest_, older_;
};

}  // namespace sdot
