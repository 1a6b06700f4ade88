// A grid of voxels, and its exact integrals over the facets of cells.
//
// By the divergence theorem, a cell's mass is the flux through its facets of the mass in the row up
// to each place. So a cell costs the voxels that its facets cross.
#pragma once

#include <mutex>

#include "targets/axis.h"
#include "targets/solid/filling.h"
#include "targets/volume/slicer.h"

namespace sdot {

// Along a single voxel there is nothing to interpolate.
inline Axis axis_of(int voxels, bool linear) { return {voxels, linear && voxels > 1, false}; }

// Of Σ u_k steps[k], for independent u_k with these moments of order one and two.
inline double mean_square(const std::array<Vec3, 3>& steps, const std::array<Vec2, 3>& moments) {
  double sum = 0;
  for (int k = 0, other = 2; k < 3; other = k++)
    sum += norm2(steps[k]) * moments[k].y +
           2 * dot(steps[k], steps[other]) * moments[k].x * moments[other].x;
  return sum;
}

class Voxels final : public Filling {
 public:
  // Values run fastest along the first edge of the hull, and sum to `total`. `unit` is the frame's.
  Voxels(const double* values, double total, const std::array<Axis, 3>& axes,
         const Parallelepiped& space, double unit, Team& team);

  Inside read(const Cell& cell, int from, Reading* readings, BorderSums* borders) const override;
  std::vector<Vec3> outline(const Cell& cell) const override;
  void differentiate(const Polyhedra& diagram, const std::vector<Vec3>& points,
                     const Values& levels, double* gradient, Team& team) const override;
  const Filling& blurred(int cells, Team& team) const override;

 private:
  class Slab;

  template <bool with_moments, class Eight>
  void read_facet(const Vec3* corners, int size, Slicer& slicer, Reading& reading,
                  BorderSums* border) const;
  std::unique_ptr<Voxels> halved(Team& team) const;
  Four to_grid(Vec3 x) const {
    return x.x * rates_[0] + x.y * rates_[1] + x.z * rates_[2] + origin_;
  }
  std::size_t row_of(int y, int z) const {
    return (std::size_t(z) * axes_[1].nodes() + y) * stride_;
  }

  std::array<Axis, 3> axes_;
  Patch patches_;
  std::array<Vec3, 3> steps_;  // one voxel along each axis
  std::array<Four, 3> rates_;  // the reverse
  Four origin_;                // of the box frame, on the grid
  double total_, unit_, voxel_volume_;
  double occupied_;  // as many voxels of one value would be as concentrated

  // For each node, the sum of the values before it in its row, and ∫ (u − origin) ρ up to it.
  Buffer<double> sums_, moments_;
  std::size_t stride_;

  mutable std::once_flag halving_;
  mutable std::unique_ptr<Voxels> halved_;
};

}  // namespace sdot
