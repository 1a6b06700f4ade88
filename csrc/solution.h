// The outcome of one forward pass. It never changes, so any number of graphs and threads can
// hold it. All that it takes and gives is in the caller's frame and order.
#pragma once

#include <mutex>
#include <optional>

#include "cloud.h"
#include "solver.h"

namespace sdot {

// Row-major [points, columns]. The columns are x, y, then mass, then potential, as far as given.
struct Variables {
  const double* data;
  int points, columns;

  Vec position(int i) const { return {at(i, 0), at(i, 1)}; }
  double mass(int i) const { return columns > 2 ? at(i, 2) : 1.0 / points; }
  double potential(int i) const { return columns > 3 ? at(i, 3) : 0; }
  double at(int i, int column) const { return data[std::size_t(i) * columns + column]; }
};

struct SolveOptions {
  Tolerance tolerance;
  int max_iterations;
};

class Solution {
 public:
  // W2²: the dual objective at its best potentials. `earlier` may be null.
  Solution(std::shared_ptr<const Density> density, Variables variables, SolveOptions options,
           const Solution* earlier, Team& team);
  // The dual objective at the given potentials.
  Solution(std::shared_ptr<const Density> density, Variables variables, Team& team);

  int points() const { return count(points_); }
  int columns() const { return columns_; }
  const Density& density() const { return *density_; }
  double value() const { return value_; }
  const Report& report() const { return report_; }

  // Per point; a point without a cell has mass zero.
  const Values& cell_masses() const { return cell_masses_; }
  const Values& potentials() const { return potentials_; }
  const std::vector<Vec>& barycenters() const { return barycenters_; }
  std::vector<Polygon> cells() const;
  void assign(const double* places, int size, std::int64_t* owners, Team& team) const;

  // These have the shape of the variables.
  const Values& gradient() const { return gradient_; }
  void hessian_product(Variables direction, double* product) const;

  // In the pixels as given, before they were normalised. Has the shape of the image.
  void image_gradient(double* gradient, Team& team) const;

 private:
  void take_points(Variables variables);
  void find_cells_of_given_weights(const Values& weights, Team& team);
  void evaluate(Variables variables, Team& team);
  void place_massless_points(Team& team);
  int some_site() const;
  const Factor& factor() const;

  std::shared_ptr<const Density> density_;
  int columns_;
  bool optimal_;
  std::vector<Vec> points_;  // in the box frame, wrapped
  Cloud cloud_;
  std::optional<Diagram> diagram_;
  Integrals integrals_;
  Report report_;

  double value_ = 0;
  Values cell_masses_, potentials_, gradient_;
  std::vector<Vec> barycenters_, centres_;  // the latter in the box frame
  std::vector<Vec> unwrap_;  // from a wrapped point to the caller's; periodic boxes only

  mutable std::once_flag factored_;
  mutable std::optional<Factor> factor_;
};

}  // namespace sdot
