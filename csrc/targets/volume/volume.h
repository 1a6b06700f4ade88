// A volume as a probability density.
#pragma once

#include "targets/volume/voxels.h"

namespace sdot {

class Volume final : public Target<3> {
 public:
  // Values run fastest along the first axis. Voxel (x, y, z) has its centre so many `steps` from
  // that of the `first`.
  Volume(const double* values, Patch shape, Vec3 first, std::array<Vec3, 3> steps, bool trilinear,
         Team& team);

  std::unique_ptr<Cells<3>> cells(std::vector<Site3> sites, const Cloud<3>& cloud,
                                  Team& team) const override;
  std::unique_ptr<Cells<3>> fixed_cells(Cloud<3>& cloud, Team& team) const override {
    return cells(cloud.sites, cloud, team);
  }

 private:
  std::unique_ptr<Voxels> voxels_;
};

}  // namespace sdot
