// Points that stand for the mass of each tile, with the sites that own them. They give a quick
// estimate of what a cell would hold at a trial weight. All trials share them.
#pragma once

#include "targets/surface/surface.h"
#include "targets/surface/tiling.h"

namespace sdot {

class TileSamples {
 public:
  // Spare lanes repeat a place, without mass.
  struct Tile {
    std::vector<OwnedPlaces> samples;
    std::vector<Eight> masses;
    int size = 0;
    std::mutex mutex;
    std::atomic<bool> has_owners = false;
  };

  TileSamples(const Surface& surface, const Tiling& tiling, int cells)
      : grain(1.0 / (per_cell * cells)),
        surface_(surface),
        tiling_(tiling),
        tiles_(tiling.size()) {}

  // Call when a weight has changed that matters to the tile.
  void forget(int tile) { tiles_[tile].has_owners.store(false, std::memory_order_relaxed); }

  // They are made when first needed, by any thread.
  const Tile& of(int tile, Bounds& bounds);

  const double grain;  // the most mass that one sample has

 private:
  // With fewer, cells that compete for the same samples come back empty more often.
  static constexpr double per_cell = 8;

  void place(const Node& node, const std::function<void(Vec3, double)>& add) const;

  const Surface& surface_;
  const Tiling& tiling_;
  std::vector<Tile> tiles_;
};

}  // namespace sdot
