// Points that stand for the mass of each tile, with the sites that own them. They give a quick
// estimate of what a cell would hold at a trial weight. All trials share them.
#pragma once

#include <mutex>

#include "solve/root_finder.h"
#include "targets/mesh/tile_search.h"

namespace sdot {

class TileSamples {
 public:
  // Spare lanes repeat a place, without mass.
  struct EightSamples {
    EightVectors places;
    Eight powers;  // upper bounds on those of the owners, less that of the tile's reference
    Eight masses;
    std::array<int, 8> owners;
  };

  TileSamples(const Tiling& tiling, const Site3* sites, int cells)
      : tiling_(tiling), sites_(sites), grain_(1.0 / (per_cell * cells)), tiles_(tiling.size()) {}

  // Whether several samples make up this mass. A single one could carry a cell right past the range
  // that the root finder accepts.
  bool resolve(double mass) const { return mass >= 2 * grain_; }

  // Call when a weight has changed that matters to the tile.
  void forget(int tile) { tiles_[tile].has_owners.store(false, std::memory_order_relaxed); }

  // They are made when first needed, by any thread.
  const std::vector<EightSamples>& of(int tile, Culler& culler);

 private:
  // With fewer, cells that compete for the same samples come back empty more often.
  static constexpr double per_cell = 8;

  struct Tile {
    std::mutex mutex;
    std::atomic<bool> has_owners = false;
    std::vector<EightSamples> samples;
    int size = 0;

    void add(Vec3 place, double mass);
  };

  void place(const Node& node, Tile& tile) const;

  const Tiling& tiling_;
  const Site3* sites_;
  const double grain_;  // the most mass that one sample has
  std::vector<Tile> tiles_;
};

// Estimates from the samples what a cell would hold.
class SampledTrial {
 public:
  SampledTrial(const Tiling& tiling, const Site3* sites, TileSamples& samples)
      : search(tiling, sites), tiling_(tiling), sites_(sites), samples_(samples) {}

  // The weight at which a site wins samples with the mass that the root finder asks for.
  Weight solve(int site, const RootFinder& finder);

  TileSearch search;

 private:
  void scan(int tile, double goal);

  const Tiling& tiling_;
  const Site3* sites_;
  TileSamples& samples_;
  Culler culler_;
  std::vector<std::pair<double, double>> won_;  // rises in order, each with its sample's mass
  double mass_ = 0;                             // of those
};

}  // namespace sdot
