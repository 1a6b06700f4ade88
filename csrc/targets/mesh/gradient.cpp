// The integrals from which the gradient in a mesh's vertices and values is made.
#include "targets/mesh/mesh.h"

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

void MeshCells::differentiate(const Potential<3>& phi, double* gradient, ThreadPool& pool) const {
  std::vector<FaceMeans> means(tree_->faces.size());
  tiling_.sweep(up_to(tiling_.size()), sites_.data(), pool,
                [&] { return GradientVisitor{{}, *tree_, phi, mesh_.frame.unit, means}; });

  for (int f = 0; f < count(means); ++f) {
    const Vec3 shares = tree_->origins[f].at(tree_->middle());
    for (int k = 0; k < 3; ++k) means[f].potential[k] += phi.everywhere * shares[k];
    means[f].cost += phi.everywhere * tree_->mass_of(tree_->faces[f]);
    mesh_.add_gradient(tree_->origins[f].face, tree_->sizes[f], means[f], gradient);
  }
}

}  // namespace sdot
