// What the continuation asks of the smoothed problem: see targets/smoothed.
#pragma once

#include "solve/integrals.h"
#include "solve/mass_map.h"

namespace sdot {

// A small part of a target. Single precision will do for a start.
struct PointMass {
  static PointMass of(Vec3 x, double mass) {
    return {{float(x.x), float(x.y), float(x.z)}, float(mass)};
  }
  Vec3 at() const { return {place[0], place[1], place[2]}; }

  std::array<float, 3> place;
  float mass;
};

template <int D>
class Smoothing {
 public:
  virtual ~Smoothing() = default;

  // The mass map of the next level, which has `cluster_size` sites for each of the last. It gives
  // them weights that continue the last level's, and then changes those as it is used.
  virtual MassMap& refine(std::vector<Site<D>>& sites, const Values& masses) = 0;
  // The same level with less blur, or null if it has little enough.
  virtual MassMap* sharpen() = 0;
  // Whether sites lie in piles, which no one blur can tell apart. A finer level would be slow.
  virtual bool is_crowded() const = 0;
};

}  // namespace sdot
