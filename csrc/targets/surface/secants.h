// Finds the mass that a step has moved where the Jacobian did not predict it.
#pragma once

#include "base/thread_pool.h"
#include "targets/surface/tile_sums.h"

namespace sdot {

// As `MassMap::secants`, for tiles before and after the weights changed by `rises`. In each tile,
// it pairs the cell that gained the most beyond the prediction with the one that lost the most.
std::vector<Secant> find_secants(const std::vector<TileSums>& before,
                                 const std::vector<TileSums>& after, const Values& rises,
                                 const Values& masses, const Values& prescribed, double share,
                                 ThreadPool& pool);

}  // namespace sdot
