// The moments of cells and facets on a mesh. As a rule the sums of Newton's last step are all that
// is needed. The faces are clipped again for balls, and for the spreads of the facets.
#include "targets/facet_sums.h"
#include "targets/surface/straight/cells.h"
#include "targets/surface/straight/face_clipper.h"

namespace sdot {
namespace {

struct TileMoments {
  std::vector<std::pair<int, Moments<3>>> cells;
  std::vector<FacetSums> facets;
};

// ∫ |x|² ρ over a triangle. `masses` are those that it would have, were the density all over as at
// each corner.
double second_moment_of(const std::array<Vec3, 3>& corners, Vec3 masses) {
  const auto& [p, q, r] = corners;
  const Vec3 all = p + q + r, squares{norm2(p), norm2(q), norm2(r)};
  return ((masses.x + masses.y + masses.z) * (norm2(all) + squares.x + squares.y + squares.z) +
          2 * (dot(combine(corners, masses), all) + dot(masses, squares))) /
         60;
}

// With `for_facets` it may drop a cell that is as thin as rounding, so its masses are of no use.
template <bool for_facets>
class MomentVisitor : public PieceVisitor {
 public:
  static constexpr bool needs_every_facet = for_facets;

  MomentVisitor(const Bvh& tree, int sites, bool balls, std::vector<TileMoments>& tile_sums)
      : tree_(tree), sites_(sites), balls_(balls), tile_sums_(tile_sums) {}

  void open(int, const std::vector<int>& candidates) {
    cells_.assign(candidates.size(), {});
    boundaries_.assign(balls_ ? candidates.size() : 0, {});
    facets_.reset(count(candidates));
  }
  void close(int t, const std::vector<int>& candidates) {
    tile_sums_[t].facets.assign(facets_.begin(), facets_.end());
    for (FacetSums& sums : tile_sums_[t].facets)
      sums.i = candidates[sums.i], sums.j = candidates[sums.j];
    for (int k = 0; k < count(boundaries_); ++k) {
      boundaries_[k].i = candidates[k], boundaries_[k].j = sites_;
      if (boundaries_[k].weight > 0) tile_sums_[t].facets.push_back(boundaries_[k]);
    }
    tile_sums_[t].cells.reserve(std::min(count(candidates), 16));
    for (int k = 0; k < count(candidates); ++k)
      if (cells_[k].mass > 0) tile_sums_[t].cells.emplace_back(candidates[k], cells_[k]);
  }

  bool handles_node(const Node& node, const Culler::List& list) {
    if (list.size == 1) cells_[list.owner] += {node.mass, node.first};
    return list.size == 1;
  }
  void whole(int f, int owner) {
    cells_[owner] += {tree_.mass_of(tree_.faces[f]), tree_.first_of(tree_.faces[f])};
  }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face& face = tree_.faces[f];
    const Vec3 at =
        share * (1.0 / 12) * Vec3{dot(face.density, a), dot(face.density, b), dot(face.density, c)};
    const double sum = at.x + at.y + at.z;
    cells_[owner] += {4 * sum, face.at((sum + at.x) * a + (sum + at.y) * b + (sum + at.z) * c)};
    if (balls_)
      cells_[owner].second += second_moment_of({face.at(a), face.at(b), face.at(c)}, 12 * at);
  }
  void boundary(int f, int owner, Vec3 place, double measure) {
    boundaries_[owner].add(tree_.faces[f].at(place), measure * dot(tree_.faces[f].density, place));
  }
  void facet(int f, int a, int b, Vec3 from, Vec3 to, double measure) {
    const Face& face = tree_.faces[f];
    FacetSums& sums = facets_.between(a, b);
    sums.add_segment(face.at(from), face.at(to), measure * dot(face.density, from),
                     measure * dot(face.density, to));
    sums.uniform_jacobian += measure * tree_.sizes[f];
  }

 private:
  const Bvh& tree_;
  const int sites_;
  const bool balls_;
  std::vector<FacetSums> boundaries_;
  std::vector<TileMoments>& tile_sums_;
  std::vector<Moments<3>> cells_;
  PairMap<FacetSums> facets_;
};

struct CostVisitor : PieceVisitor {
  void close(int t, const std::vector<int>&) { tiles[t] = std::exchange(sum, 0); }
  void whole(int f, int owner) { visit_whole(tree, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const auto& [corners, density] = tree.faces[f];
    const Vec3 origin = corners[0] - points[ids[owner]], edge = corners[1] - corners[0],
               other = tree.corners == 2 ? Vec3{} : corners[2] - corners[0];
    const auto arm = [&](Vec3 place) { return origin + place.y * edge + place.z * other; };
    sum += second_moment_of({arm(a), arm(b), arm(c)},
                            share * Vec3{dot(density, a), dot(density, b), dot(density, c)});
  }

  const Bvh& tree;
  const std::vector<Vec3>& points;
  Values& tiles;
  double sum = 0;
};

struct OutlineVisitor : PieceVisitor {
  static constexpr bool adds_up = false;
  using Corners = std::vector<std::pair<int, Vec3>>;

  void close(int t, const std::vector<int>&) { tiles[t] = std::exchange(corners, {}); }
  void whole(int f, int owner) { visit_whole(tree, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const auto add = [&](Vec3 corner) {
      corners.emplace_back(ids[owner], tree.faces[f].at(corner));
    };
    if (!(share > 0)) return;
    if (tree.corners == 3) return add(a), add(b), add(c);
    // A stretch of a segment comes as triangles, and only one has a side along its foot.
    if (a.z != 0 || b.z != 0) std::swap(a.z != 0 ? a : b, c);
    if (a.z == 0 && b.z == 0) add(a), add(b);
  }

  const Bvh& tree;
  std::vector<Corners>& tiles;
  Corners corners{};
};

}  // namespace

Integrals<3> PolygonCells::integrate(ThreadPool& pool) {
  cull_if_needed(pool);
  if (tiling_.has_balls) return clip_and_integrate<false>(pool);
  sum_stale_tiles(pool);

  Integrals<3> integrals;
  integrals.cells.resize(sites_.size());
  add_up_shares(pool, [&](int, const Share& part) {
    if (part.mass > 0) integrals.cells[part.site] += {part.mass, part.first};
  });
  integrals.facets.resize(facets_.size());
  pool.for_each(count(facets_), [&](int k) {
    const FacetShare& sum = facets_[k];
    const Vec3 centroid = sum.weight > 0 ? sum.first / sum.weight : Vec3{};
    integrals.facets[k] = {sum.i, sum.j, {}, centroid, sum.weight, sum.uniform};
  });
  return integrals;
}

template <bool for_facets>
Integrals<3> PolygonCells::clip_and_integrate(ThreadPool& pool) const {
  std::vector<TileMoments> tile_sums(tiling_.size());
  sweep(tiling_, MomentVisitor<for_facets>(*tree_, size_, tiling_.has_balls, tile_sums), pool);
  Integrals<3> integrals;
  integrals.cells.resize(sites_.size());
  PairMap<FacetSums> sums(count(sites_));
  for (const TileMoments& tile : tile_sums) {
    for (const auto& [i, part] : tile.cells) integrals.cells[i] += part;
    for (const FacetSums& part : tile.facets) sums.between(part.i, part.j) += part;
  }
  integrals.facets.resize(sums.size()), integrals.spreads.resize(for_facets ? sums.size() : 0);
  pool.for_each(sums.size(), [&](int k) {
    integrals.facets[k] = sums.begin()[k].facet();
    if (for_facets) integrals.spreads[k] = sums.begin()[k].spreads();
  });
  return integrals;
}

Integrals<3> PolygonCells::facets_with_spreads(const Integrals<3>&, ThreadPool& pool) const {
  return clip_and_integrate<true>(pool);
}

double PolygonCells::squared_distances(const std::vector<Vec3>& points, ThreadPool& pool) const {
  Values tiles(tiling_.size());
  sweep(tiling_, CostVisitor{{}, *tree_, points, tiles}, pool);
  return pool.sum(count(tiles), [&](int t) { return tiles[t]; });
}

std::vector<std::vector<Vec3>> PolygonCells::outlines(ThreadPool& pool) const {
  std::vector<OutlineVisitor::Corners> tiles(tiling_.size());
  sweep(tiling_, OutlineVisitor{{}, *tree_, tiles}, pool);
  std::vector<std::vector<Vec3>> cells(sites_.size());
  for (const auto& corners : tiles)
    for (const auto& [i, corner] : corners) cells[i].push_back(corner);
  return cells;
}

}  // namespace sdot
