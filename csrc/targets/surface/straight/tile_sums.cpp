// The sums of Newton's steps, and the masses of trial cells.
#include "targets/surface/straight/cells.h"
#include "targets/surface/straight/face_clipper.h"

namespace sdot {
namespace {

class SumVisitor : public PieceVisitor {
 public:
  static constexpr bool takes_leaves = true;

  SumVisitor(const Bvh& tree, bool has_moments, std::vector<TileSums>& tiles)
      : tree_(tree), has_moments_(has_moments), tiles_(tiles) {}

  void open(int, const std::vector<int>& candidates) {
    sums.cells.assign(candidates.size(), {});
    sums.facets.reset(count(candidates));
  }
  void close(int t, const std::vector<int>& candidates) {
    for (const auto& [facet, i, j] : sums.facets)
      for (const int k : {i, j}) sums.cells[k][Sums::touched] += facet[Sums::shifted];
    owners_.resize(candidates.size());
    int found = 0;
    for (int k = 0; k < count(candidates); ++k)
      owners_[found] = k, found += sums.cells[k][Sums::size] > 0;
    tiles_[t].shares.resize(found);
    for (int k = 0; k < found; ++k) {
      const Eight& cell = sums.cells[owners_[k]];
      tiles_[t].shares[k] = {candidates[owners_[k]],
                             candidates[owners_[k]],
                             cell[Sums::mass],
                             cell[Sums::size],
                             2 * epsilon * cell[Sums::touched],
                             cell[Sums::boundary],
                             vector_at(&cell[Sums::first])};
    }
    tiles_[t].entries.resize(sums.facets.size());
    FacetShare* entry = tiles_[t].entries.data();
    for (const auto& [facet, i, j] : sums.facets)
      *entry++ = {{{candidates[i], candidates[j], facet[Sums::weight]}, facet[Sums::uniform]},
                  vector_at(&facet[Sums::facet_first])};
  }

  bool handles_node(const Node& node, const Culler::List& list) {
    if (list.size == 1) add(list.owner, node.mass, node.size, node.mass, node.first);
    return list.size == 1;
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
    auto& facet = sums.facets.between(a, b).sums;
    facet[Sums::weight] += measure * (at_from + at_to) / 2;
    facet[Sums::uniform] += measure * tree_.sizes[f];
    if (has_moments_)
      add_vector(
          measure * (1.0 / 6) * face.at((2 * at_from + at_to) * from + (at_from + 2 * at_to) * to),
          &facet[Sums::facet_first]);
  }
  void boundary(int f, int owner, Vec3 place, double measure) {
    sums.cells[owner][Sums::boundary] += measure * dot(tree_.faces[f].density, place);
  }
  void add_rounding(int f, int owner, double times) {
    sums.cells[owner][Sums::touched] += times * tree_.mass_of(tree_.faces[f]);
  }

  RunningSums sums;

 private:
  using Sums = RunningSums;

  static Vec3 vector_at(const double* x) { return {x[0], x[1], x[2]}; }
  static void add_vector(Vec3 v, double* to) { to[0] += v.x, to[1] += v.y, to[2] += v.z; }

  void add(int owner, double mass, double size, double touched, Vec3 first) {
    Eight& cell = sums.cells[owner];
    cell[Sums::mass] += mass, cell[Sums::size] += size, cell[Sums::touched] += touched;
    add_vector(first, &cell[Sums::first]);
  }

  const Bvh& tree_;
  const bool has_moments_;
  std::vector<TileSums>& tiles_;
  std::vector<int> owners_;
};

// The polygon is in the second and the third barycentric coordinate.
struct PolygonMeter final : PieceMeter {
  explicit PolygonMeter(const Tiling& of) : tiling(of) {}

  double mass(int f, const Site3& site, const int* rivals, int size, Vec3& place) override {
    const Bvh& tree = tiling.tree;
    const bool is_segment = tree.corners == 2;
    polygon = {{0, 0}, {1, 0}, {1.0 * is_segment, 1}};
    if (is_segment) polygon.push_back({0, 1});
    for (int k = 0; k < size && !polygon.empty(); ++k) {
      const Vec3 lag = tree.differences(f, tiling.sites[rivals[k]], site);
      if (std::max({lag.x, lag.y, is_segment ? lag.x : lag.z}) <= 0) continue;
      clip(polygon, {lag.y - lag.x, is_segment ? 0 : lag.z - lag.x}, -lag.x, kept);
      polygon.swap(kept);
    }
    double total = 0;
    const auto add = [&](Vec3 a, Vec3 b, Vec3 c, double share) {
      total += share / 3 * dot(tree.faces[f].density, a + b + c), place = tree.faces[f].at(a);
    };
    const auto corner = [&](int k) {
      return Vec3{1 - polygon[k].x - !is_segment * polygon[k].y, polygon[k].x, polygon[k].y};
    };
    for (int k = 2; k < count(polygon); ++k) {
      const double share =
          cross(polygon[k - 1] - polygon[0], polygon[k] - polygon[0]) / (1 + is_segment);
      if (tiling.has_balls)
        clip_to_ball<true>(tree, f, site, {corner(0), corner(k - 1), corner(k)}, add,
                           [](Vec3, double) {});
      else
        add(corner(0), corner(k - 1), corner(k), share);
    }
    return total;
  }

  const Tiling& tiling;
  Polygon polygon, kept;
};

}  // namespace

void PolygonCells::sum_tiles(const std::vector<int>& listed, ThreadPool& pool) {
  sweep(tiling_, SumVisitor(*tree_, !tiling_.has_balls, tiles_), pool, listed);
}

std::unique_ptr<PieceMeter> PolygonCells::meter() const {
  return std::make_unique<PolygonMeter>(tiling_);
}

}  // namespace sdot
