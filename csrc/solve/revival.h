// Gives mass back to cells that a step has emptied, by coordinate ascent on the dual objective:
// each has its own weight raised (Oliker and Prussner 1988).
//
// Kitagawa, Mérigot and Thibert (2019) shorten the step until no cell is empty. Then a few cells
// hold all the others back. Raising their weights instead only increases the dual objective.
#pragma once

#include <cstdint>
#include <functional>

#include "solve/mass_map.h"

namespace sdot {

// What reviving cells may take, in raises per site.
struct Budget {
  double in_all;
  double at_once = infinity;
};

class Revival {
 public:
  Revival(MassMap& map, std::vector<Weight>& weights, ThreadPool& pool)
      : goals(weights.size()), map_(map), weights_(weights), pool_(pool) {}

  // Gives the map the weights, and raises hidden sites and those that `find_empty` returns until
  // there are none. Returns false if that would exceed the budget.
  bool run(Budget budget, const std::function<std::vector<int>()>& find_empty);

  // The cells that are far from their goals, by the masses that the map has now.
  std::vector<int> empty_cells() const;

  Values goals;               // the mass that each cell is given if it is empty
  Weight bound{infinity, 0};  // no weight is raised above it

 private:
  RootFinder finder_for(int i) const;
  void raise(const std::vector<int>& sites);

  MassMap& map_;
  std::vector<Weight>& weights_;
  ThreadPool& pool_;
  std::vector<std::uint8_t> times_raised_;
};

}  // namespace sdot
