// A solution, in the dimension of its target.
#pragma once

#include <mutex>

#include "linear/exact.h"
#include "solve/solution.h"
#include "solve/trimming.h"

namespace sdot {

template <int D>
class Transport final : public Solution {
 public:
  Transport(const Target<D>& onto, Variables variables, std::optional<SolveOptions> options,
            const Transport* earlier, Team& team);

  std::vector<Values> outlines(Team& team) const override;
  void assign(Variables places, std::int64_t* owners, Team& team) const override;
  void hessian_product(Variables direction, double* product, Team& team) const override;
  void target_gradient(double* in_target, Team& team) const override;

 private:
  int points() const { return count(points_); }
  Vec<D> by_point(int i, Vec<D> x) const {
    return frame_.from_box(unwrap_.empty() ? x : x + unwrap_[i]);
  }
  void evaluate(Variables variables, double second_moment, double ground, Team& team);
  void place_massless_points(Team& team);
  bool is_capped(int k) const { return cloud_.sites[k].weight == ceiling_; }
  // For its point, up to a constant unless there are balls.
  double potential_of(const Site<D>& site) const {
    if (!cloud_.trim.any()) return cloud_.unfitted_weight(site);
    return site.weight - (cloud_.trim.target ? Weight{} : ceiling_);
  }
  void assemble() const;

  const Frame<D>& frame_;
  const bool optimal_;
  std::vector<Vec<D>> points_, centres_;  // in the box frame, wrapped
  std::vector<Vec<D>> unwrap_;  // from a wrapped point to the caller's; periodic boxes only
  Cloud<D> cloud_;
  Solved<D> solved_;
  Weight ceiling_{infinity, 0};
  double mean_power_ = 0;  // ∫ min_i p_i dν

  mutable std::once_flag assembled_;
  mutable std::optional<Contraction> contraction_;
  mutable std::optional<ExactSolver> laplacian_;
};

}  // namespace sdot
