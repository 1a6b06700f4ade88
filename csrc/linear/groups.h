// The next coarser graph of a multigrid: nodes joined by strong edges become one.
#pragma once

#include "linear/laplacian.h"

namespace sdot {

class Groups {
 public:
  // Each group lies within one block.
  void assign(const Laplacian& graph, Team& team);

  int size() const { return count(starts_) - 1; }
  int of(int node) const { return groups_[node]; }

  // The graph of the groups: the weights between their members add up.
  void merge(const Laplacian& graph, Laplacian& coarse, Team& team) const;

 private:
  int gather_block(const Laplacian& graph, int begin, int end);

  Buffer<int> groups_, members_;
  std::vector<int> starts_;  // of each group's members
};

}  // namespace sdot
