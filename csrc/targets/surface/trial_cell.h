// The weight at which one cell on a surface holds a given mass.
//
// A branch-and-bound search goes through the tiles that the cell may reach as its weight rises, and
// keeps the samples that it would win first. Once those have the mass, they bound the rise, which
// prunes the rest of the search. If the mass is too small for the samples to resolve, the faces
// within that bound are then clipped for one trial weight after another.
#pragma once

#include "targets/surface/cells.h"

namespace sdot {

class SurfaceTrial final : public TrialCell {
 public:
  // Each trial lists in `reached`, for its site, where the cell may reach.
  SurfaceTrial(const SurfaceCells& cells, std::vector<Reach>* reached)
      : cells_(cells), tiling_(cells.tiling_), reached_(reached), bounds_(tiling_.cost.bounds()) {}

  Weight solve(int site, const RootFinder& finder) override;
  // For any site. `self` is −1 if it is none of the cells'.
  Weight search(const Site3& site, int self, const RootFinder& finder);

  Vec3 place;  // somewhere in the cell, if that was clipped

 private:
  struct Visit {
    double least_rise;  // that reaches it
    int tile, shift;
  };
  struct Piece {
    int face, shift, first_rival, rivals;
    double mass = 0;
  };

  void win_samples(double goal, double most_rise);
  void descend(const Tiling::Region& region, double least_rise, int shift);
  void scan(int tile, const Site3& copy);
  // Returns a rise at which the site has none of them.
  double list_pieces();
  double mass_at(Weight weight, double enough);
  Site3 shifted(int shift) const { return {site_.position + cells_.shifts_[shift], site_.weight}; }
  bool is_reached(const Visit& visit) const {
    return visit.least_rise <= rise_ + 4 * epsilon * std::abs(rise_);
  }

  const SurfaceCells& cells_;
  const Tiling& tiling_;
  std::vector<Reach>* const reached_;
  const std::unique_ptr<Bounds> bounds_;
  std::unique_ptr<PieceMeter> meter_;

  Site3 site_;
  int self_ = 0;
  double goal_ = 0, rise_ = 0;  // the rise at which it gets the goal from what has been seen
  std::vector<Visit> visited_;
  std::vector<Eight> lags_;
  std::vector<std::pair<double, double>> won_;  // rises in order, each with its sample's mass
  double won_mass_ = 0;
  std::vector<Piece> pieces_;
  std::vector<int> rivals_;
};

}  // namespace sdot
