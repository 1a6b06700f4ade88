// A correction to the Jacobian from the last steps, in the spirit of a quasi-Newton update.
//
// On a surface or a curve, the slightest change in a weight may give a cell a whole face, or the
// far side of a gap, where it had no facet and so no derivative. When a step has moved mass like
// that, the difference quotient is added to the Jacobian. Unlike Broyden's update, this keeps the
// matrix a sparse Laplacian.
#pragma once

#include "base/pair_map.h"
#include "solve/mass_map.h"

namespace sdot {

class SecantUpdate {
 public:
  explicit SecantUpdate(int sites) : sites_(sites) {}

  // Call after each trial step, before any cell is revived. One of the next two follows. `error` is
  // the largest relative one that the step was to remove.
  void record(MassMap& map, const Values& masses, double error) {
    for (const Secant& secant : map.secants(masses, std::min(least_share, least_per_error * error)))
      latest_.push_back(secant);
  }
  void accept() { keep_latest(infinity); }
  // Returns what the Jacobian gains. The mass jumps somewhere along the step, and the solution may
  // lie right there. With the whole jump in the quotient, later steps would be too short to find
  // that place, so it counts only in proportion to the largest residual.
  std::vector<GraphEdge> reject(double largest_residual) {
    return keep_latest(most_per_residual * largest_residual);
  }

  void clear() { entries_.reset(0); }

  // Call once for each step.
  void add_to(Laplacian& jacobian, ThreadPool& pool) {
    const std::vector<Entry> known(entries_.begin(), entries_.end());
    if (!known.empty()) entries_.reset(sites_);
    jacobian.add({known.begin(), known.end()}, pool);
    for (const auto& entry : known)
      if (entry.age + 1 < lifetime)
        entries_.between(entry.i, entry.j) = {{entry.i, entry.j, decay * entry.weight},
                                              entry.age + 1};
  }

 private:
  // A jump upsets a step if it is this share of a cell's mass, or so many times the error.
  static constexpr double least_share = 0.005, least_per_error = 10;
  static constexpr double most_per_residual = 4;  // so the next trial goes about a fifth as far
  // An entry fades, or it would spoil the convergence. It is dropped at a hundredth of its size.
  static constexpr double decay = 0.3;
  static constexpr int lifetime = 4;

  struct Entry : GraphEdge {
    int age = 0;
  };

  std::vector<GraphEdge> keep_latest(double most_mass) {
    std::vector<GraphEdge> gains;
    for (const auto& [i, j, mass, rise] : std::exchange(latest_, {})) {
      if (entries_.size() == 0) entries_.reset(sites_);
      Entry& entry = entries_.between(i, j);
      const double gain = std::min(mass, most_mass) / rise - entry.weight;
      if (gain > 0) gains.push_back({i, j, gain}), entry.weight += gain;
      entry.age = 0;
    }
    return gains;
  }

  int sites_;
  std::vector<Secant> latest_;
  PairMap<Entry> entries_;
};

}  // namespace sdot
