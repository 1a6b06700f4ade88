// Integrals over a cell by quadrature points: within a ball, up to second moments, and of the cost.
#include "targets/volume/points.h"

namespace sdot {

// As in facets.cpp, an integral over a cell is the flux of its primitive along the rows.
class Volume::Flux {
 public:
  Flux(const Volume& volume, bool with_moments)
      : points(volume),
        volume_(volume),
        grid_(volume.grid_),
        squares_(with_moments ? volume.square_prefixes().data() : nullptr) {}

  // Adds all of a cell's surface. Calls visit(facet, place, area, density) for each point, with a
  // facet of −1 on the sphere.
  template <class Visit>
  void add(const Cell& cell, Visit visit) {
    for (int f = 0; f < count(cell.facets); ++f) {
      const Vec3 normal = cell.facets[f].area / (norm(cell.facets[f].area) + tiny);
      points.on_facet(cell, cell.facets[f], [&](const Patch& patch, Vec3 x, double area) {
        visit(f, x, area, add(patch, x, area * normal));
      });
    }
    const double curvature = 1 / std::sqrt(cell.ball.radius2);
    points.on_sphere(cell, [&](const Patch& patch, Vec3 x, double area) {
      visit(-1, x, area, add(patch, x, curvature * area * (x - cell.ball.centre)));
    });
  }

  Vec3 first() const { return combine(volume_.steps_, first_); }
  Square<3> second() const {
    const std::array<Vec3, 3>& steps = volume_.steps_;
    Square<3> sum;
    for (int k = 0; k < 3; ++k) sum.add(steps[k], combine(steps, second_[k]));
    return sum;
  }

  Points points;
  Sum mass;
  double size = 0, terms = 0;

 private:
  // Returns the density there.
  double add(const Patch& patch, Vec3 x, Vec3 area) {
    const auto [s, t, r] = points.in_patch(patch, x);
    const auto on_row = [&, t = t, r = r](const double* table) {
      const double* const at = table + grid_.row_of(patch[1], patch[2]) + patch[0];
      const std::size_t down = grid_.row_of(grid_.axes[1].linear, 0),
                        deep = grid_.row_of(0, grid_.axes[2].linear);
      const double near = at[0] + t * (at[down] - at[0]),
                   far = at[deep] + t * (at[deep + down] - at[deep]);
      return near + r * (far - near);
    };
    const double* const sums = grid_.sums.data();
    const double ramp = grid_.axes[0].start(), before = on_row(sums), through = on_row(sums + 1);
    const double value = through - before, half = ramp * (on_row(sums + 2) - through - value);
    const double within = s * (value + s * half), weight = dot(area, volume_.along);
    const double column = weight * (before + ramp * value + within);
    mass += column, terms += std::abs(column), size += dot(area, x) / 3;
    if (squares_) {
      const Four origin = volume_.origin_;
      const double left = patch[0] - origin[0], once = s * s * (value / 2 + 2.0 / 3 * s * half),
                   twice = s * s * s * (value / 3 + s * half / 2);
      const double y = t + patch[1] - origin[1], z = r + patch[2] - origin[2],
                   moment = weight * (on_row(grid_.moments.data()) + left * within + once);
      const Vec3 firsts{moment, y * column, z * column};
      first_ += firsts, second_[1] += y * firsts, second_[2] += z * firsts;
      second_[0] += {weight * (on_row(squares_) + left * (left * within + 2 * once) + twice),
                     y * moment, z * moment};
    }
    return std::max(value + 2 * s * half, 0.0) / volume_.voxel_volume_;
  }

  const Volume& volume_;
  const Grid& grid_;
  const double* const squares_;
  Vec3 first_;  // these two are on the grid
  Square<3> second_;
};

Interior Volume::integrate_by_points(const Cell& cell, Detail detail, FacetMeans* means,
                                     FacetSums* sums) const {
  Flux flux(*this, detail == Detail::moments);
  Interior interior;
  Values areas(cell.facets.size());
  flux.add(cell, [&](int f, Vec3 x, double area, double density) {
    if (f < 0) return interior.boundary.add(x, area * density);
    areas[f] += area, means[f].density += area * density;
    if (detail != Detail::masses) sums[f].add(x, area * density);
  });
  double on_surface = std::abs(interior.boundary.weight);
  for (int f = 0; f < count(areas); ++f) {
    on_surface += means[f].density;
    means[f].density = areas[f] > 0 ? std::max(means[f].density / areas[f], 0.0) : 0;
    means[f].share = std::clamp(areas[f] / (norm(cell.facets[f].area) + tiny), 0.0, 1.0);
  }
  interior.moments = {flux.mass, flux.first(), flux.second().trace()}, interior.size = flux.size;
  interior.rounding = 8 * epsilon * (1 + max_norm(cell.ball.centre)) * (flux.terms + on_surface);
  return interior;
}

Square<3> Volume::second_moment_of(const Cell& cell, Vec3 centre) const {
  Square<3> sum;
  for_parts(cell, frame.box, [&](const Cell& part, Vec3 shift) {
    Flux flux(*this, true);
    flux.add(part, [](int, Vec3, double, double) {});
    const Vec3 from = centre - shift, first = flux.first();
    (sum += flux.second()).add(from, flux.mass * from - first), sum.add(-1 * first, from);
  });
  return sum;
}

double Volume::cost(const Cell& cell, Vec3 point) const {
  const Points points(*this);
  double sum = 0;
  for_parts(cell, frame.box, [&](const Cell& part, Vec3 shift) {
    points.within(part, true, [&](const Patch& patch, Vec3 x, double volume) {
      sum += volume * points.density_at(patch, x) * norm2(x - (point - shift));
    });
  });
  return sum;
}

}  // namespace sdot
