// The masses and first moments of the cells and facets in each tile, which serve Newton's steps.
#pragma once

#include "solve/mass_map.h"

namespace sdot {

// What one site, or one periodic copy of it, has of one tile.
struct Share {
  int site, copy;  // the second is its place among all copies
  double mass = 0, size = 0;
  double rounding = 0;  // in the mass
  double boundary = 0;  // as in `MassMap::boundaries`
  Vec3 first{};         // ∫ x ρ, if the clipper finds that on the way
};

struct FacetShare : JacobianEntry {
  Vec3 first;  // likewise, under the measure of `Facet`
};

struct TileSums {
  Buffer<Share> shares;  // by copy
  Buffer<FacetShare> entries;
  std::vector<int> raised;  // the copies that have been raised since
};

}  // namespace sdot
