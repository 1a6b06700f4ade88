// The cost of one cell, voxel by voxel. The cell is halved along the planes of the grid until each
// part lies in one patch, or holds no mass.
#include "targets/volume/volume.h"

namespace sdot {

class Volume::CellCost {
 public:
  CellCost(const Volume& volume, Vec3 point)
      : volume_(volume), grid_(volume.grid_), point_(point) {}

  // Of a shape that lies within these patches, both included.
  double of(Polyhedron<3> shape, Patch first, Patch last) const {
    if (shape.size() == 0) return 0;
    BoundingBox span;
    for (int v = 0; v < shape.size(); ++v) span.include(on_grid(as_vec(shape.vertex(v))));
    int axis = 0;
    for (int k = 0; k < 3; ++k) {
      first[k] = std::clamp(static_cast<int>(span.low[k]), first[k], last[k]);
      last[k] = std::clamp(static_cast<int>(span.high[k]), first[k], last[k]);
      if (last[k] - first[k] > last[axis] - first[axis]) axis = k;
    }
    if (!has_mass(first, last)) return 0;
    if (first == last) return in_patch(shape, first);

    Patch before = last, after = first;
    after[axis] = 1 + (before[axis] = (first[axis] + last[axis]) / 2);
    const Vec3 rate{volume_.rates_[0][axis], volume_.rates_[1][axis], volume_.rates_[2][axis]};
    const double level = volume_.origin_[axis] - after[axis];
    Polyhedron<3> other = shape;
    shape.clip({{-rate.x, -rate.y, -rate.z}, -level}, -1);
    other.clip({{rate.x, rate.y, rate.z}, level}, -1);
    return of(std::move(shape), first, before) + of(std::move(other), after, last);
  }

 private:
  Vec3 on_grid(Vec3 x) const {
    const Four u = volume_.to_grid(x);
    return {u[0], u[1], u[2]};
  }

  bool has_mass(Patch first, Patch last) const {
    for (int k = 0; k < 3; ++k) last[k] += grid_.axes[k].linear;
    for (int z = first[2]; z <= last[2]; ++z)
      for (int y = first[1]; y <= last[1]; ++y)
        if (grid_.sum_of(first[0], last[0] + 1, y, z) > 0) return true;
    return false;
  }

  // The integrand has degree five. Each triangle of the surface is the base of a cone.
  double in_patch(Polyhedron<3>& shape, Patch patch) const {
    double nodes[8];
    for (int c = 0; c < 8; ++c) {
      const auto [x, y, z] = grid_.node_of(patch, c);
      nodes[c] = grid_.sum_of(x, x + 1, y, z);
    }
    const auto integrand = [&](Vec3 x) {
      const Vec3 u = on_grid(x) - Vec3{1.0 * patch[0], 1.0 * patch[1], 1.0 * patch[2]};
      const auto mix = [](double a, double b, double share) { return a + share * (b - a); };
      const auto row = [&](int c) { return mix(nodes[c], nodes[c + 1], u.x); };
      return mix(mix(row(0), row(2), u.y), mix(row(4), row(6), u.y), u.z) * norm2(x - point_);
    };
    const Vec3 apex = as_vec(shape.vertex(0));
    double sum = 0;
    shape.for_facets([&](int, const int* vertices, int size) {
      const auto arm = [&](int k) { return as_vec(shape.vertex(vertices[k])) - apex; };
      for (int k = 2; k < size; ++k) {
        const Vec3 a = arm(0), b = arm(k - 1) - a, c = arm(k) - a;
        const double thrice = std::abs(dot(a, cross(b, c))) / 2;
        for (int p = 0; p < 7 && thrice > 0; ++p) {
          const Vec3 ray = a + triangle_rule.along[p] * b + triangle_rule.across[p] * c;
          for (const auto [at, weight] : gauss_4)
            sum +=
                thrice * triangle_rule.weights[p] * weight * at * at * integrand(apex + at * ray);
        }
      }
    });
    return sum / volume_.voxel_volume_;
  }

  const Volume& volume_;
  const Grid& grid_;
  const Vec3 point_;
};

double Volume::cost(const Cell& cell, Vec3 point) const {
  if (cell.facets.empty()) return 0;
  return CellCost(*this, point)
      .of(cell.shape, {}, {patches_[0] - 1, patches_[1] - 1, patches_[2] - 1});
}

}  // namespace sdot
