// A solution, in the dimension of its target.
#pragma once

#include "base/lazy.h"
#include "linear/exact.h"
#include "solve/decrement.h"
#include "solve/problem.h"
#include "solve/solution.h"

namespace sdot {

template <int D>
class Transport final : public Solution {
 public:
  Transport(const Target<D>& onto, const Cost& cost, Variables variables,
            std::optional<SolveOptions> options, const Start& start, ThreadPool& pool);

  StoredStart stored_start() const override {
    return store_start(onto_, cloud_, solved_.integrals, points(), report.cut_short());
  }
  std::vector<Values> outlines(ThreadPool& pool) const override;
  Sides sides(double resolution, ThreadPool& pool) const override;
  Values second_moments(ThreadPool& pool) const override;
  void assign(Variables places, std::int64_t* owners, ThreadPool& pool) const override;
  void hessian_product(Variables direction, double* product, TargetProduct in_target,
                       ThreadPool& pool) const override;
  double value_error(ThreadPool& pool) const override;
  void target_gradient(Parts parts, double* in_target, ThreadPool& pool) const override;
  void integrate(Densities, double* sums, ThreadPool& pool) const override;
  void push(Densities, Variables direction, double* changes, ThreadPool& pool) const override;
  void spread(const double* factors, double* in_density, ThreadPool& pool) const override;
  void pull(Densities, const double* factors, double* in_variables, ThreadPool&) const override;

 private:
  int points() const { return count(points_); }
  const Frame<D>& frame() const { return onto_.frame; }
  const Constraint& constraint() const { return *cloud_.constraint; }
  double scale() const { return cloud_.cost->scale; }  // of the caller's costs
  double cost_scale() const { return scale() / (1 - constraint().trim.target); }  // of the value
  Vec<D> by_point(int i, Vec<D> x) const {
    return frame().from_box(unwrap_.empty() ? x : x + unwrap_[i]);
  }
  void optimise(const Problem<D>& problem, Variables variables, const Start& start);
  // Fills in the results. Returns whether the weights are small enough for an accurate value.
  bool evaluate(Variables variables, double ground, Tolerance tolerance, ThreadPool& pool);
  // In the box frame, for cells whose weights are being solved for.
  DualTerms dual_terms(const Solved<D>& solved) const;
  // For the tolerance on the value: see value_error.cpp.
  double excess_of(const Solved<D>& solved, double tolerance, ThreadPool& pool);
  double error_of(const Solved<D>& solved, const Decrement<D>& decrement, double dual) const;
  void certify(double most_mass_error);
  void place_massless_points(ThreadPool& pool);
  bool is_active(int k) const { return cloud_.sites[k].weight == bound_; }
  double potential_of(const Site<D>& site) const {
    return cloud_.potential_of(site, constraint().ground(bound_));
  }
  struct Hessian {
    std::unique_ptr<Curvature<D>> curvature;
    std::optional<WeightGraph> graph{};  // these two are for optimal weights
    std::unique_ptr<ExactSolver> laplacian{};
  };
  Hessian prepare_hessian(ThreadPool& pool) const;
  // The Hessian product, while the cells also gain these moments, if any are given. Returns the
  // change in each site's power, for the quadratic cost. The last is that of the slack.
  std::vector<Linear<D>> respond(Variables direction, const std::vector<Moments<D>>& gains,
                                 double* product, ThreadPool& pool) const;
  Potential<D> potential() const;
  const SparseMoments<D>& cell_elements(ThreadPool& pool) const;
  template <class Visit>
  void for_facets(Densities, ThreadPool& pool, Visit visit) const;

  const Target<D>& onto_;
  const bool optimal_;
  std::vector<Vec<D>> points_, centres_;  // in the box frame, wrapped
  std::vector<Vec<D>> levers_;            // as in `CellCosts`, for each point
  std::vector<Vec<D>> unwrap_;  // from a wrapped point to the caller's; periodic boxes only
  Cloud<D> cloud_;
  Solved<D> solved_;
  Weight bound_{infinity, 0};
  double cost_ = 0;  // of the cells, in the box frame
  // Of a solve that has stopped early.
  std::optional<Decrement<D>> decrement_;
  std::optional<double> value_error_;

  Lazy<Hessian> hessian_;
  struct Coupled {
    Couplings<D> couplings;
    Values gradient;
  };
  Lazy<Coupled> coupled_[2][2];  // by `Parts`
  Lazy<SparseMoments<D>> cell_elements_;
  Lazy<std::vector<FacetElements<D>>> facet_elements_;
};

}  // namespace sdot
