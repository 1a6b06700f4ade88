#include "targets/volume/volume.h"

#include <stdexcept>

#include "targets/solid/cells.h"

namespace sdot {

Volume::Volume(const double* values, Patch shape, Vec3 first, std::array<Vec3, 3> steps,
               bool trilinear, Team& team) {
  dimension = 3;
  rough_tolerance = 0.7;
  const int width = shape[0], height = shape[1], rows = height * shape[2];
  parameters = std::size_t(rows) * width;
  std::array<Axis, 3> axes;
  std::array<Vec3, 3> edges;
  std::vector<Vec2> moments[3];  // about the middle
  Vec3 size;
  for (int k = 0; k < 3; ++k) {
    axes[k] = axis_of(shape[k], trilinear);
    moments[k] = axes[k].moments(axes[k].start() + shape[k] / 2.0);
    edges[k] = shape[k] * steps[k];
    size += {std::abs(edges[k].x), std::abs(edges[k].y), std::abs(edges[k].z)};
  }
  frame.unit = max_norm(size);
  frame.corner = first - combine(steps, {0.5, 0.5, 0.5});
  for (int k = 0; k < 3; ++k) {
    for (int axis = 0; axis < 3; ++axis) frame.corner[axis] += std::min(edges[k][axis], 0.0);
    edges[k] = edges[k] / frame.unit, steps[k] = steps[k] / frame.unit;
  }

  std::vector<std::pair<double, Vec2>> of_rows(rows);  // the mass, and the moments over it
  team.for_each(
      rows,
      [&](int row) {
        const double* const in_row = values + std::size_t(row) * width;
        Sum mass;
        for (int x = 0; x < width; ++x) mass += in_row[x];
        Vec2 means;
        for (int x = 0; x < width && mass > 0; ++x) means += in_row[x] / mass * moments[0][x];
        of_rows[row] = {mass, means};
      },
      1 + 65536 / width);
  Sum total, places[3], squares;
  for (const auto& row : of_rows) total += row.first;
  if (!(total > 0 && total < infinity))
    throw std::invalid_argument("volume must have a positive sum that fits in float64; rescale it");
  for (int row = 0; row < rows; ++row) {
    const std::array<Vec2, 3> means{of_rows[row].second, moments[1][row % height],
                                    moments[2][row / height]};
    const double share = of_rows[row].first / total;
    for (int k = 0; k < 3; ++k) places[k] += share * means[k].x;
    squares += share * mean_square(steps, means);
  }
  const Vec3 mean = combine(steps, {places[0], places[1], places[2]});
  second_moment = squares - norm2(mean);
  frame.box.size = size / frame.unit;
  frame.box.low = -1 * (mean + frame.box.size / 2);
  const Parallelepiped hull{-1 * (mean + combine(edges, {0.5, 0.5, 0.5})), edges};
  voxels_ = std::make_unique<Voxels>(values, total, axes, hull, frame.unit, team);
}

std::unique_ptr<Cells<3>> Volume::cells(std::vector<Site3> sites, const Cloud<3>& cloud,
                                        Team& team) const {
  return std::make_unique<SolidCells>(*voxels_, std::move(sites), cloud.size(), team);
}

}  // namespace sdot
