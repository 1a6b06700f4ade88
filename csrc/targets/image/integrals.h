// Integrals of the density over the cells and edges of a diagram.
#pragma once

#include "diagrams/diagram.h"
#include "targets/image/discs.h"

namespace sdot {

using Flags = std::vector<std::uint8_t>;

// What a Newton step reads: the cells' masses and their derivative in the weights.
class CellMasses {
 public:
  CellMasses(const Density& density, const Diagram& diagram, bool balls, Team& team);

  // Integrates the cells marked as changed, which must include both sides of each changed edge.
  void update(const Flags& changed);

  const Values& masses() const { return masses_; }
  const Values& rounding() const { return rounding_; }
  const Values& rims() const { return rims_; }
  void derivative(const Values& dampings, const Values& wanted, Laplacian& laplacian) const;

 private:
  struct Term {
    double flux, area, conductance;
    float openness;  // the conductance under a density of one
    float rounding;
  };

  void update_in_discs(const std::vector<int>& cells);

  const Density& density_;
  const Diagram& diagram_;
  Team& team_;
  Buffer<Vec2> vertices_;
  Buffer<Term> edges_;
  Values masses_, areas_, rounding_;
  Values rims_;  // empty without balls
  std::vector<int> degrees_;
};

Integrals<2> integrate(const Density& density, const Diagram& diagram, Team& team);
Integrals<2> integrate_in_discs(const Density& density, const Diagram& diagram, Team& team);

}  // namespace sdot
