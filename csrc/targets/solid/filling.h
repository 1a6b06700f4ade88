// What a solid target is made of: voxels or tetrahedra. All else about their cells is the same.
#pragma once

#include "diagrams/polyhedra.h"
#include "solve/border_sums.h"

namespace sdot {

// Means over a facet, which serve the cells on both sides of it.
struct Reading {
  Moments<3> column;  // of the line that ends there, in the direction `along`
  double density = 0;
};

// What a cell holds besides its columns.
struct Inside {
  Moments<3> moments;
  double rounding = 0;
};

class Filling {
 public:
  virtual ~Filling() = default;

  // A cell holds its inside, and on each facet the column times the area · `along`.
  // Facets with rivals before `from` may be left out. Without `borders`, only masses are needed.
  // Those are of ρ dσ, times any factor.
  virtual Inside read(const Cell& cell, int from, Reading* readings, BorderSums* borders) const = 0;

  // The corners of the simplices that a cell is given as.
  virtual std::vector<Vec3> outline(const Cell& cell) const = 0;
  // As `Cells::differentiate`.
  virtual void differentiate(const Polyhedra&, const std::vector<Vec3>& points,
                             const Values& levels, double* gradient, Team&) const = 0;
  // A cheaper likeness in the same hull, that is good enough for the start of so many cells.
  virtual const Filling& blurred(int /*cells*/, Team&) const { return *this; }

  Parallelepiped hull;
  Vec3 along;
};

inline bool comes_before(const Cell::Facet& facet, int from) {
  return facet.rival >= 0 && facet.rival < from;
}

}  // namespace sdot
