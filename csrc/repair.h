// Brings a diagram up to date after its weights have changed, and keeps every cell alive.
//
// Edges are flipped until the triangulation is regular again. A cell that has vanished or is
// starved of mass has its own weight raised. That only increases the dual objective, and it lets
// a Newton step go through whole where a few cells would otherwise hold all the others back.
#pragma once

#include "integrals.h"

namespace sdot {

class Repair {
 public:
  Repair(const Density& density, Diagram& diagram, const Values& masses, Team& team);

  // Leaves `cells` current and none starved. Gives up, leaving some valid triangulation, after
  // about `effort` raises per site.
  bool run(double effort);
  // The first half of that: no cell is hidden, but none is integrated either.
  bool make_regular(double effort);

  const CellMasses& cells() const { return cells_; }

 private:
  struct Work;
  bool drain_all(const std::vector<int>& edges, const std::vector<int>& starved);
  void drain(Work& work);
  void feed(int i, Work& work);
  double ration(int i) const;

  const Density& density_;
  Diagram& diagram_;
  const Values& masses_;
  Team& team_;
  CellMasses cells_;
  Flags changed_, times_fed_;
  long allowance_ = 0;
};

// Flips alone, for weights that must stay as they are. Returns sites that turn out to be hidden;
// the triangulation is regular if there are none.
std::vector<int> flip_to_regular(Diagram& diagram, Team& team);

}  // namespace sdot
