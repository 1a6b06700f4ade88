// What images and volumes have in common: a grid of values, with prefix sums along its rows.
#pragma once

#include "base/buffer.h"
#include "base/vec.h"

namespace sdot {

// For work on whole rows of a grid, so that a task has a few thousand elements.
inline int rows_per_task(int width) { return 1 + 16384 / width; }

// One axis of a grid, cut into patches on which the density is one polynomial. Patch k spans
// [k, k + 1] in grid coordinates, between nodes k and k + 1.
struct Axis {
  int pixels = 1;
  bool linear = false, periodic = false;

  double start() const { return linear ? 0.5 : 0; }  // the box's edge, in grid coordinates
  int patches() const { return pixels + linear; }
  bool has_patch(int k) const { return periodic || (k >= 0 && k < patches()); }
  int nodes() const { return pixels + 2 * linear; }
  int pixel_of(int node) const {
    const int pixel = node - linear;
    if (pixel >= 0 && pixel < pixels) return pixel;
    return periodic ? (pixel % pixels + pixels) % pixels : std::clamp(pixel, 0, pixels - 1);
  }

  // For each pixel, the moments of order one and two about `origin` of the mass that it spreads.
  std::vector<Vec2> moments(double origin) const;
};

// Values run fastest along the first axis. An image has one layer.
class Grid {
 public:
  // Its origin is its mean. `name` is for the error if there is no such thing.
  Grid(const double* values, const std::array<Axis, 3>& shape, const char* name, ThreadPool& pool);
  // The same mass and origin, on fewer pixels. It has no covariance.
  Grid(const Grid& fine, const std::array<Axis, 3>& shape, ThreadPool& pool);

  std::size_t row_of(int y, int z) const { return (std::size_t(z) * axes[1].nodes() + y) * stride; }
  // Of the values at the nodes from `begin` to `end` in a row.
  double sum_of(int begin, int end, int y, int z) const {
    return sums[row_of(y, z) + end] - sums[row_of(y, z) + begin];
  }
  int pixels() const { return axes[0].pixels * axes[1].pixels * axes[2].pixels; }
  int pixel_of(const std::array<int, 3>& node) const {
    return (axes[2].pixel_of(node[2]) * axes[1].pixels + axes[1].pixel_of(node[1])) *
               axes[0].pixels +
           axes[0].pixel_of(node[0]);
  }
  // Bit k of the corner says whether it is at the patch's far side along axis k.
  std::array<int, 3> node_of(std::array<int, 3> patch, int corner) const {
    for (int k = 0; k < 3; ++k) patch[k] += corner >> k & axes[k].linear;
    return patch;
  }
  // Like `moments`, for ∫ (u − origin)² ρ. Few problems need it.
  Values square_prefixes() const;
  // As the caller gave it, within rounding.
  double value(int pixel) const {
    const int row = pixel / axes[0].pixels, x = pixel % axes[0].pixels + axes[0].linear;
    return total * sum_of(x, x + 1, row % axes[1].pixels + axes[1].linear,
                          row / axes[1].pixels + axes[2].linear);
  }

  std::array<Axis, 3> axes;
  double total = 0;     // of the values, which the tables are divided by
  double elements = 0;  // as `Target::elements`
  Vec3 origin;
  std::array<Vec3, 3> covariance;

  // For each node, the sum of the values before it in its row, and ∫ (u − origin) ρ up to it. Both
  // are shifted, so that the integrals that are made from them start at the box's edge.
  Buffer<double> sums, moments;
  std::size_t stride = 0;

 private:
  void fill_tables(const double* values, ThreadPool& pool);
};

}  // namespace sdot
