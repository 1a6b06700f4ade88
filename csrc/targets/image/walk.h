// The innermost loop: exact means of the pixel tables along segments.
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
  Vec2 origin, per_pixel;  // a place x lies at origin + per_pixel x on the grid
};

struct Segment {
  Vec2 from, to;
};

// Means over a segment, which t runs along from 0 to 1.
struct Means {
  double prefix, value;       // F, ρ
  double moment_x, moment_y;  // the row integrals of x ρ and y ρ, about the origin
  double value_t, value_t2;   // ρ t, ρ t²
};

// For segments in the box. Without `moments` it finds the prefix and the value only.
void walk(const Tables& tables, const Segment* segments, int size, bool moments, Means* means);

}  // namespace sdot
