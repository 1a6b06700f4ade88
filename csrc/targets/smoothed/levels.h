// The smoothed problem of a target that can give itself as point masses.
#pragma once

#include "solve/target.h"

namespace sdot {

// parts(count) cuts the target into at least about so many.
std::unique_ptr<Smoothing<3>> smoothing_of(const Target<3>& target, const Cloud<3>& cloud,
                                           const std::function<std::vector<PointMass>(int)>& parts,
                                           ThreadPool& pool);

}  // namespace sdot
