// The integrals of a constant density over a cell, in closed form.
#pragma once

#include "targets/solid/solid.h"

namespace sdot {

// As `Solid::integrate`, with the whole second moment. Returns nothing if the cell's ball is so
// large beside it that the closed form would lose too many digits.
std::optional<Interior> integrate_uniform(const Cell& cell, int from, Detail detail, double density,
                                          FacetMeans* means, FacetSums* sums);

}  // namespace sdot
