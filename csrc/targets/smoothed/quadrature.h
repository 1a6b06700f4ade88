// A target as nodes with masses, in tiles that vector instructions work on at once.
#pragma once

#include "base/floats.h"
#include "diagrams/bounds.h"
#include "solve/smoothing.h"

namespace sdot {

// Merges point masses into so many nodes, which are the centroids of the leaves of a k-d tree.
// As with `kd_order`, each aligned run of 4^k is a node of that tree.
std::vector<PointMass> merged(std::vector<PointMass> parts, int nodes, ThreadPool& pool);

// Four that follow each other become one.
std::vector<PointMass> coarsened(const std::vector<PointMass>& nodes);

// A number for each node of a tile.
struct alignas(32) Sixteen {
  Floats& operator[](int half) { return halves[half]; }
  Floats operator[](int half) const { return halves[half]; }

  Floats halves[2];
};

struct Quadrature {
  static constexpr int tile_size = 16;

  // Spare nodes repeat the last one, without mass.
  struct Tile {
    Vec3 origin;
    std::array<Sixteen, 3> arms;  // from there to each node, axis by axis
    Sixteen roots;                // of their masses
  };

  Quadrature(const std::vector<PointMass>& nodes, ThreadPool& pool);

  Buffer<Tile> tiles;
  // boxes[0][k] holds the boxes of tiles 8k to 8k + 7, boxes[1][k] those of as many of these
  // groups, and so on up to a single group.
  std::vector<Buffer<EightBoxes>> boxes;
};

}  // namespace sdot
