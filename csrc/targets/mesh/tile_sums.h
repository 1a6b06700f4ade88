// The masses and first moments of the cells and facets in each tile. They serve Newton's steps, and
// those of the last step also give the value and the gradient.
#pragma once

#include "solve/mass_map.h"
#include "targets/mesh/tiling.h"

namespace sdot {

// What one site has of one tile.
struct Share {
  int site;
  double mass = 0, size = 0;
  double touched = 0;   // the mass of the faces that it has part of
  double boundary = 0;  // as in `MassMap::boundaries`
  Vec3 first;           // ∫ x ρ; left out if there are balls
};

struct FacetShare : JacobianEntry {
  Vec3 first;  // likewise, under the measure of `Facet`
};

struct TileSums {
  Buffer<Share> shares;  // by site
  Buffer<FacetShare> entries;
};

// Fills in the sums of the tiles that are listed.
void sum_tiles(const Tiling& tiling, const std::vector<int>& listed, const Site3* sites,
               std::vector<TileSums>& sums, ThreadPool& pool);

}  // namespace sdot
