// What Newton's method asks of a target: the map from weights to the masses of the Laguerre cells,
// and its Jacobian. It is geometry alone; damping and reviving cells are the solver's business.
#pragma once

#include <memory>
#include <utility>

#include "linear/laplacian.h"
#include "solve/root_finder.h"

namespace sdot {

struct JacobianEntry : GraphEdge {
  double uniform = 0;
};

// The derivative of the masses in the weights is a Laplacian. `uniform` has what each of its
// weights would be under a density of one, in the units of `MassMap::sizes`.
struct Jacobian {
  template <class Entries>
  void assign(int size, const Entries& entries, ThreadPool& pool) {
    uniform.resize(2 * entries.size());
    matrix.assign(size, entries, pool,
                  [&](int k, const auto& entry) { uniform[k] = entry.uniform; });
  }

  Laplacian& matrix;
  Buffer<double> uniform{};
};

// Mass that has passed between two cells, while the difference of their weights changed by `rise`.
struct Secant {
  int i = 0, j = 0;
  double mass = 0, rise = 0;
};

// The mass of one cell at trial weights, while all others stay as they are. Each thread has its
// own.
class TrialCell {
 public:
  virtual ~TrialCell() = default;

  // Gives that function to the root finder, and returns what it finds.
  virtual Weight solve(int site, const RootFinder& finder) = 0;
};

// For `MassMap::rebuild` on a finer level: adds the sites that have no weight yet to the sorted
// list of those that do, and returns them.
inline std::vector<int> place_all(std::vector<int>& placed, int size) {
  const std::vector<int> before = std::exchange(placed, up_to(size));
  std::vector<int> others;
  std::set_difference(placed.begin(), placed.end(), before.begin(), before.end(),
                      std::back_inserter(others));
  return others;
}

class MassMap {
 public:
  virtual ~MassMap() = default;

  virtual void set_weights(const std::vector<Weight>& weights) = 0;
  // Sets one weight to what a trial has just found.
  virtual void raise(int site, Weight weight) = 0;
  // Follows either of those. Returns sites without a cell that keep the diagram from being
  // completed; they must be raised, and this called again.
  virtual std::vector<int> rebuild() { return {}; }
  // Follows a complete rebuild, and brings the arrays below up to date.
  virtual void measure() = 0;

  // The Jacobian at the weights that were last measured. Under a uniform density it connects all
  // cells, even where the support is not connected. The next call must be `set_weights`.
  virtual void jacobian(Jacobian& jacobian) = 0;
  // Pairs of cells between which more than a share of their prescribed mass has passed since
  // `jacobian`, though that did not predict it.
  virtual std::vector<Secant> secants(const Values& /*prescribed*/, double /*share*/) { return {}; }
  // May raise the weights of a step from those of `jacobian`, if it knows that a cell would vanish.
  virtual void restrain(std::vector<Weight>& /*weights*/) const {}
  virtual std::unique_ptr<TrialCell> trial_cell() = 0;
  // Frees what it can before the final integrals, which are the peak of memory. The arrays below
  // stay, and the next call must be `set_weights`.
  virtual void release() {}

  Values masses;
  Values rounding;    // a bound on the error in each mass
  Values sizes;       // the length, area or volume of each cell
  Values boundaries;  // what each mass gains with its weight as its ball grows; empty without balls
};

}  // namespace sdot
