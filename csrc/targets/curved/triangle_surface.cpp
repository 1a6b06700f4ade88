#include "targets/curved/surface.h"
#include "targets/mesh/mesh.h"

namespace sdot {
namespace {

// A triangle's first axis is its longest side, so the patch is the least rectangle around it, in
// which its corners are (0, 0), (1, 0) and (apex, 1). Barycentric coordinates stay small there,
// even for a sliver.
class TriangleSurface final : public Surface {
 public:
  explicit TriangleSurface(const Simplices& mesh) : mesh_(mesh) {
    for (int f = 0; f < mesh.data.size(); ++f) {
      if (mesh.sizes[f] == 0) continue;
      const auto side = [&](int k) { return norm2(edge(f, k, 1)); };
      const int first = side(0) >= std::max(side(1), side(2)) ? 0 : side(1) >= side(2) ? 1 : 2;
      const double apex = dot(edge(f, first, 1), edge(f, first, 2)) / side(first);
      const auto density = [&](int k) {
        return 2 * mesh.sizes[f] * mesh.data.value(f, (first + k) % 3) / mesh.total_mass;
      };
      const double across = density(1) - density(0);
      triangles_.push_back(
          {f, first, apex, {density(0), across, density(2) - density(0) - apex * across}});
    }
  }

  int sheets() const override { return count(triangles_); }

  Sheet sheet(int index) const override {
    const Triangle& triangle = triangles_[index];
    const Vec3 base = edge(triangle.face, triangle.first, 1);
    const Vec3 along = base / norm(base);
    Vec3 up = edge(triangle.face, triangle.first, 2) - triangle.apex * base;
    up -= dot(up, along) * along, up = up / norm(up);
    const double length = norm(base) / mesh_.frame.unit;
    return {index,
            mesh_.frame.to_box(mesh_.data.corner(triangle.face, triangle.first)),
            {along, up, cross(along, up)},
            {1 / length, length / (2 * mesh_.sizes[triangle.face])},
            {},
            {1, 1}};
  }

  Polygon outline(const Sheet& sheet) const override {
    return {{}, sheet.from_grid({1, 0}), sheet.from_grid({triangles_[sheet.index].apex, 1})};
  }

  BilinearPatch patch(const Sheet& sheet, int, int) const override {
    const Vec3 density = triangles_[sheet.index].density;
    return {density.x, density.y, density.z, 0, {}};
  }

  void add_gradient(const Sheet& sheet, int, int, const PotentialMoments& moments,
                    double* gradient) const override {
    const Triangle& triangle = triangles_[sheet.index];
    const auto by_corner = [&](const auto& of) {
      const auto second = of[1] - triangle.apex * of[2];
      return std::array{of[0] - second - of[2], second, of[2]};
    };
    FaceMeans means;
    for (int k = 0; k < 3; ++k) {
      means.pull[(triangle.first + k) % 3] = by_corner(moments.pull)[k];
      means.potential[(triangle.first + k) % 3] = 2 * by_corner(moments.potential)[k];
    }
    means.cost = moments.cost;
    mesh_.add_gradient(triangle.face, mesh_.sizes[triangle.face] / mesh_.total_size, means,
                       gradient);
  }

 private:
  struct Triangle {
    int face, first;  // the caller's, and its corner at the origin
    double apex;
    Vec3 density;  // at the origin, and its two slopes
  };

  Vec3 edge(int face, int from, int steps) const {
    return mesh_.data.corner(face, (from + steps) % 3) - mesh_.data.corner(face, from);
  }

  const Simplices& mesh_;
  std::vector<Triangle> triangles_;
};

}  // namespace

std::unique_ptr<Surface> surface_of_triangles(const AnyTarget& target) {
  const Simplices* mesh = simplices_of(target);
  return mesh && mesh->data.corners == 3 ? std::make_unique<TriangleSurface>(*mesh) : nullptr;
}

}  // namespace sdot
