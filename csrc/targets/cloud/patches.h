// Spreads each sample of a cloud over a small patch in its tangent plane.
//
// The plane is that of the sample's nearest neighbours, by principal components (Hoppe, DeRose,
// Duchamp, McDonald and Stuetzle 1992). A patch is an equilateral triangle in space, and a segment
// in the plane.
#pragma once

#include "base/thread_pool.h"
#include "base/vec.h"

namespace sdot {

struct Sample {
  Vec3 place, normal;  // a normal may be zero
  bool has_mass;
};

// From each sample to the corners of its patch. A segment leaves the third unused.
std::vector<std::array<Vec3, 3>> patch_offsets(const std::vector<Sample>& samples, int dimension,
                                               ThreadPool& pool);

}  // namespace sdot
