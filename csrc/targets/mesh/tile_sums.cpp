#include "targets/mesh/tile_sums.h"

#include "base/pair_map.h"

namespace sdot {
namespace {

class SumVisitor : public PieceVisitor {
 public:
  static constexpr bool takes_leaves = true;

  SumVisitor(const Bvh& tree, bool has_moments, std::vector<TileSums>& tiles)
      : tree_(tree), has_moments_(has_moments), tiles_(tiles) {}

  void open(int, const std::vector<int>& candidates) {
    shares_.assign(candidates.size(), {});
    entries_.reset(count(candidates));
  }
  void close(int t, const std::vector<int>& candidates) {
    entries_.export_to(tiles_[t].entries, candidates);
    int kept = 0;
    for (int k = 0; k < count(candidates); ++k) {
      shares_[k].site = candidates[k];
      shares_[kept] = shares_[k];
      kept += shares_[k].size > 0;
    }
    tiles_[t].shares.assign(shares_.begin(), shares_.begin() + kept);
  }

  bool handles_node(const Node& node, const Culler::List& list) {
    if (list.size == 1) add(list.owner, node.mass, node.size, node.mass, node.first);
    return list.size == 1;
  }
  void leaf(const LeafClipper& clipped) {
    for (int k = 0; k < clipped.piece_count; ++k) {
      const auto& [sums, site] = clipped.pieces[k];
      add(site, sums[0], sums[1], sums[2], {sums[3], sums[4], sums[5]});
    }
    for (int k = 0; k < clipped.border_count; ++k) {
      const auto& [sums, a, b] = clipped.borders[k];
      FacetShare& entry = entries_.between(a, b);
      entry.weight += sums[0], entry.uniform += sums[1], entry.first += {sums[2], sums[3], sums[4]};
    }
  }
  void whole(int f, int owner) {
    const double mass = tree_.mass_of(tree_.faces[f]);
    add(owner, mass, tree_.sizes[f], mass, tree_.first_of(tree_.faces[f]));
  }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face& face = tree_.faces[f];
    const Vec3 density = face.density;
    add(owner, share * (1.0 / 3) * dot(density, a + b + c), share * tree_.sizes[f],
        density.x + density.y + density.z,
        has_moments_ ? share * face.first_over(a, b, c) : Vec3{});
  }
  void facet(int f, int a, int b, Vec3 from, Vec3 to, double measure) {
    const Face& face = tree_.faces[f];
    const double at_from = dot(face.density, from), at_to = dot(face.density, to);
    FacetShare& entry = entries_.between(a, b);
    entry.weight += measure * (at_from + at_to) / 2;
    entry.uniform += measure * tree_.sizes[f];
    if (has_moments_)
      entry.first +=
          measure * (1.0 / 6) * face.at((2 * at_from + at_to) * from + (at_from + 2 * at_to) * to);
  }
  void boundary(int f, int owner, Vec3 place, double measure) {
    shares_[owner].boundary += measure * dot(tree_.faces[f].density, place);
  }
  void add_rounding(int f, int owner, double times) {
    shares_[owner].touched += times * tree_.mass_of(tree_.faces[f]);
  }

 private:
  void add(int owner, double mass, double size, double touched, Vec3 first) {
    Share& share = shares_[owner];
    share.mass += mass, share.size += size, share.touched += touched, share.first += first;
  }

  const Bvh& tree_;
  const bool has_moments_;
  std::vector<TileSums>& tiles_;
  std::vector<Share> shares_;
  PairMap<FacetShare> entries_;
};

}  // namespace

void sum_tiles(const Tiling& tiling, const std::vector<int>& listed, const Site3* sites,
               std::vector<TileSums>& sums, ThreadPool& pool) {
  tiling.sweep(listed, sites, pool,
               [&] { return SumVisitor(tiling.tree(), !tiling.has_balls(), sums); });
}

}  // namespace sdot
