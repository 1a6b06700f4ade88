// What a Newton step reads of an image: the cells' masses and their derivative in the weights.
#pragma once

#include <atomic>

#include "diagrams/diagram.h"
#include "targets/image/density.h"

namespace sdot {

using Flags = std::vector<std::uint8_t>;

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
  struct Link {
    int edge, neighbour;
    float conductance;
    float openness;  // the conductance under a density of one
  };
  struct Row {
    int start, size;
  };

  void update_run(const int* cells, int size, const Flags& changed);
  void update_in_discs(const int* cells, int size);
  bool is_link(int i, int j) const { return (j != i) & !diagram_.is_ghost(j); }
  const Link& agreed(const Link& link) const;

  const Density& density_;
  const Diagram& diagram_;
  Team& team_;
  Buffer<Vec2> vertices_;
  Buffer<int> scratch_;
  Buffer<Link> links_;  // rows that are made again go to the end
  std::atomic<int> links_used_ = 0;
  Buffer<Row> rows_;
  Values masses_, areas_, rounding_;
  Values rims_;  // empty without balls
};

}  // namespace sdot
