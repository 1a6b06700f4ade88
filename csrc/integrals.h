// Integrals of the density over the cells and edges of a diagram.
#pragma once

#include "density.h"
#include "diagram.h"
#include "laplacian.h"

namespace sdot {

using Flags = std::vector<std::uint8_t>;

// What a Newton step reads: the cells' masses and their derivative in the weights.
class CellMasses {
 public:
  CellMasses(const Density& density, const Diagram& diagram, Team& team);

  // Integrates the cells marked as changed, which must include both sides of each changed edge.
  void update(const Flags& changed);

  double operator[](int i) const { return masses_[i]; }
  // A bound on the rounding error in a mass.
  double rounding(int i) const { return rounding_[i]; }

  // The derivative, with no entry below either cell's damping times what it would be if they had
  // their `wanted` masses spread evenly over them. That is connected even where the support is not.
  void derivative(const Values& dampings, const Values& wanted, Laplacian& laplacian) const;

 private:
  struct Term {
    double flux, area, conductance;
    float openness;  // the conductance under a density of one
    float rounding;
  };

  const Density& density_;
  const Diagram& diagram_;
  Team& team_;
  Buffer<Vec> vertices_;
  Buffer<Term> edges_;
  Values masses_, areas_, rounding_;
  std::vector<int> degrees_;
};

// The edge between cells i and j, under dμ = ρ dσ / (2 |z_i − z_j|), in the frame of i.
struct Border {
  int i, j;
  Vec offset;  // from site j to the copy of it that is i's neighbour
  Vec centroid, spread;
  double conductance;  // ∫ dμ
  double uniform_conductance;
};

// What the value and its derivatives read.
struct Integrals {
  std::vector<Moments> cells;  // exactly zero where a mass is within rounding of it
  Buffer<Border> borders;
};

Integrals integrate(const Density& density, const Diagram& diagram, Team& team);

}  // namespace sdot
