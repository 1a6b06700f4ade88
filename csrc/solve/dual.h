// The state of Newton's method on Kantorovich's dual (Aurenhammer, Hoffmann and Aronov 1998): the
// weights, how far each cell is from its prescribed mass, and the linear step towards it.
#pragma once

#include "linear/multigrid.h"
#include "solve/damping.h"
#include "solve/options.h"
#include "solve/revival.h"
#include "solve/secant_update.h"

namespace sdot {

// The worst cell's mass error, measured in four ways. A NaN is worse than any number.
struct Errors {
  double relative = 0;       // over its mass
  double resolved = 0;       // what exceeds rounding, over its mass
  double excess = 0;         // over what the tolerance and rounding allow together
  double over_rounding = 0;  // what exceeds the tolerance, over rounding

  static Errors of(double residual, double mass, double rounding, Tolerance tolerance) {
    const double error = std::abs(residual), allowed = tolerance.relative * mass;
    return {error / mass, (error - rounding) / mass, error / (allowed + rounding),
            (error - allowed) / (rounding + epsilon)};
  }
  Errors operator+(const Errors& b) const {
    const auto worse = [](double x, double y) { return x > y || std::isnan(x) ? x : y; };
    return {worse(relative, b.relative), worse(resolved, b.resolved), worse(excess, b.excess),
            worse(over_rounding, b.over_rounding)};
  }
};

// A step that needs more than the first budget is too long. A short one gets the second, or a few
// stubborn cells would stop all progress; so does a start.
inline constexpr Budget step_budget{0.5}, ample_budget{5};

// This is for full transport. The virtual functions have a second version for partial transport.
class DualProblem {
 public:
  DualProblem(MassMap& map, std::vector<Weight> weights, Values masses, Report&, ThreadPool&);
  virtual ~DualProblem() = default;

  // Evaluates the first weights. Empty cells get so much of their usual goal.
  bool start(double share, Budget budget);
  // Brings the diagram up to date and, unless that is all, the masses too. Returns false if the
  // weights are of no use, as when reviving cells exceeds the budget.
  enum class Extent { diagram_only, masses };
  virtual bool evaluate(Budget budget, Extent extent = Extent::masses);

  // Frees memory. The next step must evaluate first.
  void release();

  const Values& cell_masses() const { return map_.masses; }
  virtual Errors errors(const Values& cell_masses, Tolerance tolerance) const;
  // The root mean square of the cells' relative errors.
  virtual double typical_error() const;
  // The same, with each cell counted by its mass. It needs no `linearise` before it.
  double weighted_error() const;

  // Makes the current weights the base of the next step, which is to bring the largest relative
  // error down to `goal`.
  virtual void linearise(double goal);
  // Solves the damped linear system down to a typical error of `accuracy`.
  enum class LastStep { as_predicted, ordinary, fell_short };
  virtual void find_step(const Damping& damping, double accuracy, LastStep last);
  // Follows a trial that is of no use. If that has shown where mass jumps, the step may be revised
  // to allow for it, as in the null step of a bundle method. Returns whether it was.
  bool reject_trial(bool may_revise);
  // Puts the weights at the base plus a share of the step.
  virtual void move(double length);
  // Of the dual objective along the way from the base, at its start and at its end.
  virtual Vec2 slopes() const;

 protected:
  // Fills the multigrid's matrix, and returns each cell's damping.
  Values assemble(const Damping& damping);
  void correct_small_cells();
  // For the matrix as it is now.
  virtual void solve_again();
  // A site at the upper bound of partial transport may hold less than its mass.
  bool is_active(int i) const { return weights_[i] == revival_.bound; }
  double residual_of(int i, double cell_mass) const {
    return is_active(i) ? std::min(masses_[i] - cell_mass, 0.0) : masses_[i] - cell_mass;
  }

  // Less the rounding in them. Times the long step of a weakly coupled site, that would outweigh
  // the true slope.
  Vec2 beyond_rounding(int i, Vec2 residuals) const;

  // Of its mass, for an empty cell. With all of it, it would more often empty its neighbours.
  static constexpr double revived_share = 0.8;

  MassMap& map_;
  std::vector<Weight> weights_, base_;
  Values masses_;  // the prescribed ones
  Report& report_;
  ThreadPool& pool_;
  const int size_;
  const bool has_unequal_masses_;
  Values residual_, units_, step_;  // errors are relative to the units
  double base_error_ = 0;           // the largest, in those units
  double accuracy_ = 0;             // of the step
  Revival revival_;
  SecantUpdate secant_update_;
  Multigrid multigrid_;
};

std::unique_ptr<DualProblem> partial_problem(MassMap&, std::vector<Weight> weights, Values masses,
                                             Trim, Report&, ThreadPool&);

}  // namespace sdot
