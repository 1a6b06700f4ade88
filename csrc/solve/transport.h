// A solution, in the dimension of its target.
#pragma once

#include <mutex>

#include "linear/exact.h"
#include "solve/decrement.h"
#include "solve/problem.h"
#include "solve/solution.h"

namespace sdot {

template <int D>
class Transport final : public Solution {
 public:
  Transport(const Target<D>& onto, Variables variables, std::optional<SolveOptions> options,
            const Start& start, ThreadPool& pool);

  StoredStart stored_start() const override {
    return store_start(onto_, cloud_, solved_.integrals, points(), report.cut_short());
  }
  std::vector<Values> outlines(ThreadPool& pool) const override;
  void assign(Variables places, std::int64_t* owners, ThreadPool& pool) const override;
  void hessian_product(Variables direction, double* product, ThreadPool& pool) const override;
  double value_error(ThreadPool& pool) const override;
  void target_gradient(double* in_target, ThreadPool& pool) const override;

 private:
  int points() const { return count(points_); }
  Vec<D> by_point(int i, Vec<D> x) const {
    return frame_.from_box(unwrap_.empty() ? x : x + unwrap_[i]);
  }
  void optimise(const Problem<D>& problem, Variables variables, const Start& start);
  // Fills in the results. Returns whether the weights are small enough for an accurate value.
  bool evaluate(Variables variables, double ground, Tolerance tolerance, ThreadPool& pool);
  double cost_of_cells(const Solved<D>& solved, double accuracy, ThreadPool& pool) const;
  // For the tolerance on the value: see value_error.cpp.
  double excess_of(const Solved<D>& solved, double tolerance, ThreadPool& pool);
  double dual_of(const Solved<D>& solved, ThreadPool& pool) const;
  double error_of(const Solved<D>& solved, const Decrement<D>& decrement, double dual) const;
  // Half the gradient of the cell's mean cost, in its site.
  Vec<D> lever_of(int k) const;
  void certify(double most_mass_error);
  void place_massless_points(ThreadPool& pool);
  bool is_active(int k) const { return cloud_.sites[k].weight == bound_; }
  // For its point, up to a constant unless there are balls.
  double potential_of(const Site<D>& site) const {
    if (cost_) return site.weight.high;
    if (!cloud_.trim.any()) return cloud_.unfitted_weight(site);
    return site.weight - (cloud_.trim.target ? Weight{} : bound_);
  }
  const Integrals<D>& integrals_for_hessian(ThreadPool& pool) const;
  void assemble(const Buffer<Facet<D>>& facets) const;

  const Target<D>& onto_;
  const Frame<D>& frame_;
  const Cost* const cost_;  // null for the quadratic one
  const double scale_;      // of the caller's costs
  const bool optimal_;
  std::vector<Vec<D>> points_, centres_;  // in the box frame, wrapped
  std::vector<Vec<D>> unwrap_;  // from a wrapped point to the caller's; periodic boxes only
  Cloud<D> cloud_;
  Solved<D> solved_;
  Weight bound_{infinity, 0};
  double mean_power_ = 0;  // ∫ min_i p_i dν
  // Of a solve that has stopped early.
  std::optional<Decrement<D>> decrement_;
  std::optional<double> value_error_;

  mutable std::once_flag completed_, assembled_;
  mutable Integrals<D> completed_integrals_;
  mutable CostCurvatures curvatures_;
  mutable std::optional<Contraction> contraction_;
  mutable std::optional<ExactSolver> laplacian_;
};

}  // namespace sdot
