// Weights for new sites, from a solved diagram.
#pragma once

#include "diagrams/diagram.h"

namespace sdot {

// A solution gives the weight w_k and its slope 2 (z_k − b_k) at each site. This interpolates
// both over a triangle, exactly for a quadratic. It has no length scale of its own, so it serves
// tight clusters and outliers alike.
Weight interpolate(const Diagram& coarse, const std::vector<Vec2>& slopes, Vec2 point,
                   int near_site, bool timid);

}  // namespace sdot
