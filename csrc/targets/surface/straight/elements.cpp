// The integrals from which the derivatives in a mesh's vertices and values are made.
#include "targets/mesh/elements.h"

#include "targets/surface/straight/cells.h"
#include "targets/surface/straight/face_clipper.h"

namespace sdot {
namespace {

// Calls visit(place, weight) for the rule of Hammer, Marlowe and Stroud, exact for a cubic.
template <class Visit>
void for_cubic_rule(Vec3 a, Vec3 b, Vec3 c, double share, Visit visit) {
  const Vec3 sum = a + b + c;
  visit(sum / 3, -27.0 / 48 * share);
  for (const Vec3 corner : {a, b, c}) visit(0.2 * sum + 0.4 * corner, 25.0 / 48 * share);
}

struct GradientVisitor : PieceVisitor {
  void whole(int f, int owner) { visit_whole(tree, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face& face = tree.faces[f];
    for_cubic_rule(a, b, c, share, [&](Vec3 place, double weight) {
      const Vec3 shares = tree.origins[f].at(place);
      means[f].add({shares.x, shares.y, shares.z, 0},
                   unit * (face.at(place) - phi.points[ids[owner]]), phi.levels[ids[owner]], weight,
                   dot(face.density, place));
    });
  }

  const Bvh& tree;
  const Potential<3>& phi;
  double unit;
  std::vector<FaceMeans>& means;
};

// Finds either the pieces or the facets, since a search for all facets may drop the thinnest cells.
template <bool for_facets>
struct ElementVisitor : PieceVisitor {
  static constexpr bool needs_every_facet = for_facets;

  void close(int t, const std::vector<int>&) { tiles[t] = std::exchange(found, {}); }
  void whole(int f, int owner) { visit_whole(tree, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    if (for_facets) return;
    for_cubic_rule(a, b, c, share * size_of(f), [&](Vec3 place, double measure) {
      found.add(tree.origins[f].face, ids[owner], tree.corners, in_mesh(f, place), measure);
    });
  }
  void facet(int f, int a, int b, Vec3 from, Vec3 to, double measure) {
    for (const auto [at, weight] : gauss_2)
      add_point(f, ids[a], ids[b], from + at * (to - from), weight * measure);
  }
  void boundary(int f, int owner, Vec3 place, double measure) {
    add_point(f, ids[owner], cells, place, measure);
  }

  double size_of(int f) const { return tree.sizes[f] * mesh.total_size; }
  Barycentric in_mesh(int f, Vec3 place) const {
    const Vec3 shares = tree.origins[f].at(place);
    return {shares.x, shares.y, shares.z, 0};
  }
  void add_point(int f, int i, int j, Vec3 place, double measure) {
    if (for_facets)
      found.points.push_back({tree.origins[f].face, i, j, in_mesh(f, place), measure * size_of(f)});
  }

  const Bvh& tree;
  const Simplices& mesh;
  int cells;
  std::vector<MeshPieces>& tiles;
  MeshPieces found{};
};

class PolygonElements final : public MeshElements {
 public:
  PolygonElements(const Simplices& mesh, int cells, const Tiling& tiling)
      : MeshElements(mesh, cells), tiling_(tiling) {}

 private:
  std::vector<MeshPieces> pieces(ThreadPool& pool) const override { return cut<false>(pool); }
  std::vector<MeshPieces> points(ThreadPool& pool) const override { return cut<true>(pool); }

  template <bool for_facets>
  std::vector<MeshPieces> cut(ThreadPool& pool) const {
    std::vector<MeshPieces> tiles(tiling_.size());
    sweep(tiling_, ElementVisitor<for_facets>{{}, tiling_.tree, mesh_, cells_, tiles}, pool);
    return tiles;
  }

  const Tiling& tiling_;
};

}  // namespace

std::unique_ptr<Elements<3>> PolygonCells::elements() const {
  return std::make_unique<PolygonElements>(mesh_, size_, tiling_);
}

void PolygonCells::differentiate(const Potential<3>& phi, Parts, double* gradient,
                                 ThreadPool& pool) const {
  std::vector<FaceMeans> means(tree_->faces.size());
  sweep(tiling_, GradientVisitor{{}, *tree_, phi, mesh_.frame.unit, means}, pool);
  for (int f = 0; f < count(means); ++f)
    mesh_.add_gradient(tree_->origins[f].face, tree_->sizes[f], means[f], gradient);
  mesh_.add_constant(phi.everywhere, gradient);
}

}  // namespace sdot
