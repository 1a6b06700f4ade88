// Brings a diagram up to date after its weights have changed, and keeps every cell alive.
//
// Edges are flipped until the triangulation is regular again. A cell that has vanished or is
// starved of mass has its own weight raised. That only increases the dual objective, and it lets
// a Newton step go through whole where a few cells would otherwise hold all the others back.
#pragma once

#include "solve/rations.h"
#include "targets/image/masses.h"

namespace sdot {

class Repair final : public Scales {
 public:
  Repair(const Density& density, Diagram& diagram, bool balls, const Claims& claims, Team& team);

  // Giving up leaves some valid triangulation.
  bool weigh(double effort) override;
  bool settle(double effort) override;

  const Values& masses() const override { return cells_.masses(); }
  const Values& rounding() const override { return cells_.rounding(); }
  Values rims() const override { return cells_.rims(); }
  void derivative(const Values& dampings, const Values& wanted, Laplacian& matrix) override {
    cells_.derivative(dampings, wanted, matrix);
  }

 private:
  struct Work;
  bool drain_all(const std::vector<int>& edges, const std::vector<int>& starved);
  void drain(Work& work);
  void feed(int i, Work& work);

  const Density& density_;
  Diagram& diagram_;
  const bool balls_;
  Rations rations_;
  Team& team_;
  CellMasses cells_;
  Flags changed_;
  long allowance_ = 0;
};

}  // namespace sdot
