// The integrals from which the gradient in a mesh's vertices and values is made.
#include "targets/surface/straight/cells.h"
#include "targets/surface/straight/face_clipper.h"

namespace sdot {
namespace {

struct GradientVisitor : PieceVisitor {
  void whole(int f, int owner) { visit_whole(tree, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face& face = tree.faces[f];
    const auto add = [&](Vec3 place, double weight) {
      const Vec3 shares = tree.origins[f].at(place);
      means[f].add({shares.x, shares.y, shares.z, 0},
                   unit * (face.at(place) - phi.points[ids[owner]]), phi.levels[ids[owner]], weight,
                   dot(face.density, place));
    };
    // The rule of Hammer, Marlowe and Stroud with four points, exact for a cubic.
    const Vec3 sum = a + b + c;
    add(sum / 3, -27.0 / 48 * share);
    for (const Vec3 corner : {a, b, c}) add(0.2 * sum + 0.4 * corner, 25.0 / 48 * share);
  }

  const Bvh& tree;
  const Potential<3>& phi;
  double unit;
  std::vector<FaceMeans>& means;
};

}  // namespace

void PolygonCells::differentiate(const Potential<3>& phi, double* gradient,
                                 ThreadPool& pool) const {
  std::vector<FaceMeans> means(tree_->faces.size());
  sweep(tiling_, GradientVisitor{{}, *tree_, phi, mesh_.frame.unit, means}, pool);
  for (int f = 0; f < count(means); ++f)
    mesh_.add_gradient(tree_->origins[f].face, tree_->sizes[f], means[f], gradient);
  mesh_.add_constant(phi.everywhere, gradient);
}

}  // namespace sdot
