// Builds the frame. The integrals that read the tables are in facets.cpp.
#include "targets/volume/volume.h"

namespace sdot {
namespace {

// Along a single voxel there is nothing to interpolate.
Axis axis_of(int voxels, bool linear, bool periodic) {
  return {voxels, linear && voxels > 1, periodic};
}

std::array<Axis, 3> axes_of(Patch shape, const std::array<Vec3, 3>& steps, bool linear,
                            std::array<bool, 3> periodic) {
  const Vec3 wraps{1.0 * periodic[0], 1.0 * periodic[1], 1.0 * periodic[2]};
  const auto axis = [&](int k) { return axis_of(shape[k], linear, dot(steps[k], wraps) != 0); };
  return {axis(0), axis(1), axis(2)};
}

}  // namespace

Volume::Volume(const double* values, Patch shape, Vec3 first, std::array<Vec3, 3> steps,
               bool linear, std::array<bool, 3> periodic, ThreadPool& pool)
    : grid_(values, axes_of(shape, steps, linear, periodic), "volume", pool) {
  takes_balls = true, frame.box.periodic = periodic;
  basis_size = grid_.pixels(), parameters = basis_size + 16;
  BoundingBox box;  // in the caller's frame, from the outer corner of the first voxel
  for (int v = 0; v < 8; ++v)
    box.include(combine(steps, {1.0 * (v & 1) * shape[0], 1.0 * (v >> 1 & 1) * shape[1],
                                1.0 * (v >> 2) * shape[2]}));
  frame.unit = max_norm(box.size());
  frame.corner = first - combine(steps, {0.5, 0.5, 0.5}) + box.low;
  for (int k = 0; k < 3; ++k) {
    domain.edges[k] = frame.box.snap(shape[k] * (steps[k] / frame.unit));
    steps[k] = domain.edges[k] / shape[k];
    domain.corner += (grid_.axes[k].start() - grid_.origin[k]) * steps[k];
  }
  frame.box = {domain.corner + box.low / frame.unit, box.size() / frame.unit, periodic};
  for (int k = 0; k < 3; ++k)
    if (periodic[k]) frame.box.size[k] = std::abs(combine(domain.edges, {1, 1, 1})[k]);
  for (int k = 0; k < 3; ++k) second_moment += dot(steps[k], combine(steps, grid_.covariance[k]));
  place_grid();
  has_whole_seconds = is_constant_ = std::equal(values + 1, values + basis_size, values);
  if (is_constant_) elements = 0;  // a coarser copy would be no quicker
}

Volume::Volume(const Volume& fine, Grid grid) : grid_(std::move(grid)) {
  frame = fine.frame, domain = fine.domain;
  place_grid();
}

void Volume::place_grid() {
  for (int k = 0; k < 3; ++k)
    patches_[k] = grid_.axes[k].patches(), steps_[k] = domain.edges[k] / grid_.axes[k].pixels;
  const std::array<Vec3, 3> inverse = inverse_of(steps_);
  for (int k = 0; k < 3; ++k) rates_[k] = {inverse[0][k], inverse[1][k], inverse[2][k], 0};
  origin_ = {grid_.origin.x, grid_.origin.y, grid_.origin.z, 0};
  voxel_volume_ = std::abs(dot(steps_[0], cross(steps_[1], steps_[2])));
  along = steps_[0] / voxel_volume_;
  elements = grid_.elements, coarsening = 8;
}

// The affine's columns are for the indices z, y and x, and then for the shift.
std::vector<Stretch<3>> Volume::stretches() const {
  std::vector<Stretch<3>> made(12);
  for (int entry = 0; entry < 12; ++entry) {
    made[entry].way[entry / 4] = 1 / frame.unit;
    const int k = 2 - entry % 4;
    made[entry].share = k < 0 ? Linear<3>{1, {}}
                              : Linear<3>{origin_[k] - grid_.axes[k].start() - 0.5,
                                          {rates_[0][k], rates_[1][k], rates_[2][k]}};
  }
  return made;
}

// It has half as many voxels along the finest axes.
std::unique_ptr<Target<3>> Volume::make_coarser(ThreadPool& pool) const {
  std::array<Axis, 3> axes = grid_.axes;
  double finest = infinity;
  for (int k = 0; k < 3; ++k)
    if (axes[k].pixels > 1) finest = std::min(finest, norm(steps_[k]));
  for (int k = 0; k < 3; ++k)
    if (norm(steps_[k]) < 2 * finest)
      axes[k] = axis_of((axes[k].pixels + 1) / 2, axes[k].linear, axes[k].periodic);
  return std::make_unique<Volume>(*this, Grid(grid_, axes, pool));
}

}  // namespace sdot
