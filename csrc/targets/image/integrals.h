// Integrals of the density over the cells and edges of a diagram.
#pragma once

#include "diagrams/diagram.h"
#include "targets/image/density.h"

namespace sdot {

using Flags = std::vector<std::uint8_t>;

// What a Newton step reads: the cells' masses and their derivative in the weights.
class CellMasses {
 public:
  CellMasses(const Density& density, const Diagram& diagram, Team& team);

  // Integrates the cells marked as changed, which must include both sides of each changed edge.
  void update(const Flags& changed);

  const Values& masses() const { return masses_; }
  const Values& rounding() const { return rounding_; }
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
  Buffer<Vec2> vertices_;
  Buffer<Term> edges_;
  Values masses_, areas_, rounding_;
  std::vector<int> degrees_;
};

Integrals<2> integrate(const Density& density, const Diagram& diagram, Team& team);

}  // namespace sdot
