// The innermost loop: exact means of the pixel tables along one segment.
#pragma once

#include <cstddef>

#include "diagrams/polygon.h"

namespace sdot {

// The density on a grid of patches, in grid units. The walk is bound by memory, so one number per
// node serves for both ρ and its integral F along the row.
struct Tables {
  const double* sums;             // of the nodes to the left; ρ at a node is the next sum less this
  const double* moment_prefixes;  // ∫ x ρ along the row; Newton steps never read it
  std::size_t stride;
  int columns, rows;  // of patches
  bool bilinear;
  Vec2 origin;  // of the moments
};

// Means over a segment, which t runs along from 0 to 1.
struct Means {
  double prefix = 0, value = 0;      // F, ρ
  Vec2 moment;                       // the row integrals of x ρ and y ρ
  double value_t = 0, value_t2 = 0;  // ρ t, ρ t²
};

// Sends for the cache lines that a later walk will read. The ends may lie off the grid.
void prefetch_walk(const Tables& tables, Vec2 from, Vec2 to, bool moments);

// Fills in the prefix and the value only.
Means walk_for_mass(const Tables& tables, Vec2 from, Vec2 to);
Means walk_for_moments(const Tables& tables, Vec2 from, Vec2 to);

}  // namespace sdot
