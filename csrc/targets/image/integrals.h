// The moments of the density over the cells and borders of a diagram.
#pragma once

#include "diagrams/diagram.h"
#include "targets/image/density.h"

namespace sdot {

Integrals<2> integrate(const Density& density, const Diagram& diagram, Team& team);
Integrals<2> integrate_in_discs(const Density& density, const Diagram& diagram, Team& team);

}  // namespace sdot
