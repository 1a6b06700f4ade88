// What Newton's method knows of the cells: how far each is from its mass, and a linear step there.
#pragma once

#include "linear/multigrid.h"
#include "solve/newton.h"

namespace sdot {

// The worst cell's mass error, measured in four ways.
struct Errors {
  double relative = 0;       // over its mass
  double resolved = 0;       // what exceeds rounding, over its mass
  double excess = 0;         // over what the tolerance and rounding allow together
  double over_rounding = 0;  // what exceeds the tolerance, over rounding

  static Errors of(double lack, double mass, double rounding, Tolerance tolerance) {
    const double error = std::abs(lack), allowed = tolerance.relative * mass;
    return {error / mass, (error - rounding) / mass, error / (allowed + rounding),
            (error - allowed) / (rounding + epsilon)};
  }
  Errors operator+(const Errors& b) const {
    return {std::max(relative, b.relative), std::max(resolved, b.resolved),
            std::max(excess, b.excess), std::max(over_rounding, b.over_rounding)};
  }
};

// For full transport. `TrimmedLedger` replaces what is virtual.
template <int D>
class Ledger {
 public:
  Ledger(Cells<D>& cells, Values masses, Report& report, Team& team)
      : sites_(cells.sites()),
        masses_(std::move(masses)),
        report_(report),
        team_(team),
        size_(count(masses_)),
        claims_{Values(size_)},
        residual_(size_),
        units_(size_),
        dampings_(size_),
        weights_(size_),
        scales_(cells.scales(claims_, team)),
        held_(scales_->masses()),
        rounding_(scales_->rounding()) {}
  virtual ~Ledger() = default;

  const Values& held() const { return held_; }
  bool learns() const { return scales_->learns(); }

  bool revive(Effort effort) {
    for (int i = 0; i < size_; ++i) claims_.masses[i] = effort.claim * masses_[i];
    return weigh(effort.revival);
  }
  virtual bool weigh(double revival) { return ++report_.diagrams, scales_->weigh(revival); }
  virtual bool settle(double revival) { return ++report_.diagrams, scales_->settle(revival); }

  virtual Errors errors(const Values& held, Tolerance tolerance) const {
    return team_.sum(size_, [&](int i) {
      return Errors::of(lack_of(i, held[i]), masses_[i], rounding_[i], tolerance);
    });
  }
  virtual double typical_error() const {
    return std::sqrt(
        team_.sum(size_, [&](int i) { return square(lack_of(i, held_[i]) / units_[i]); }) / size_);
  }

  // Makes the current weights the base of the next step, which aims at a relative error of `goal`.
  virtual void linearise(double goal) {
    team_.for_each(size_, [&](int i) {
      weights_[i] = sites_[i].weight;
      residual_[i] = lack_of(i, held_[i]);
      // No cell is starved as it stands, so a short enough step needs no repair.
      claims_.masses[i] = std::min(masses_[i], 3 * std::max(held_[i], 4 * rounding_[i]));
      // Small cells count as much as large ones, but rounding never outweighs real progress.
      units_[i] = std::max(masses_[i], held_[i]) + rounding_[i] / goal;
    });
  }
  template <class DampingFor>
  void damp(DampingFor damping_for_error) {
    team_.for_each(size_, [&](int i) {
      dampings_[i] = damping_for_error(std::abs(residual_[i]) / units_[i]);
    });
    scales_->derivative(dampings_, masses_, multigrid_.matrix());
  }
  virtual void find_step(double accuracy, bool like_the_last) {
    like_the_last ? multigrid_.refresh(team_) : multigrid_.coarsen(team_);
    multigrid_.solve(residual_, units_, accuracy, step_, team_);
  }
  virtual void move(double length) {
    team_.for_each(size_, [&](int i) { sites_[i].weight = weights_[i] + length * step_[i]; });
  }
  // Of the dual objective along the way just gone, at its start and at its end.
  virtual Vec2 slopes() const {
    return team_.sum(size_, [&](int i) {
      return (sites_[i].weight - weights_[i]) * Vec2{residual_[i], masses_[i] - held_[i]};
    });
  }

  // Makes whatever move is due before a step, and that no linear model would find.
  virtual void prepare() {}
  // Hears whether the last step fell short, and returns whether the next will go another way.
  virtual bool changes_course(bool /*fell_short*/) { return false; }
  // Whether the way just gone has lost what no raise brings back.
  virtual bool has_collapsed() const { return false; }
  // Whether the error can jump, so that a step may have to be very short.
  virtual bool jumps() const { return false; }

 protected:
  // A site at the ceiling may hold less than its mass.
  double lack_of(int i, double held) const {
    return sites_[i].weight == claims_.ceiling ? std::min(masses_[i] - held, 0.0)
                                               : masses_[i] - held;
  }

  Site<D>* const sites_;
  Values masses_;
  Report& report_;
  Team& team_;
  const int size_;
  Claims claims_;
  Values residual_, units_, dampings_, step_;
  std::vector<Weight> weights_;
  const std::unique_ptr<Scales> scales_;
  const Values &held_, &rounding_;
  Multigrid multigrid_;
};

template <int D>
std::unique_ptr<Ledger<D>> trimmed_ledger(Cells<D>&, const Values& masses, Trim, Report&, Team&);

}  // namespace sdot
