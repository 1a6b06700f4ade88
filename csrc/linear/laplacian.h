// Weighted graph Laplacians.
#pragma once

#include <memory>
#include <vector>

#include "base/by_rows.h"
#include "base/vec.h"

namespace sdot {

struct GraphEdge {
  int i = 0, j = 0;
  double weight = 0;
};

// (L x)_i = Σ_j weight_ij (x_i − x_j). Row i is entries starts[i] up to starts[i + 1].
struct Laplacian {
  std::vector<int> starts;
  Buffer<int> neighbours;
  Buffer<double> weights;

  int size() const { return static_cast<int>(starts.size()) - 1; }

  // Leaves out loops. For each entry k that an edge makes, it calls made(k, edge).
  template <class Edges, class Made>
  void assign(int size, const Edges& edges, ThreadPool& pool, Made made) {
    const auto for_ends = by_rows<int>(count(edges), size, pool, [&](int e, auto&& emit) {
      if (edges[e].i != edges[e].j) emit(edges[e].i, e), emit(edges[e].j, e);
    });
    starts.assign(size + 1, 0);
    for_ends([&](int i, int) { ++starts[i]; });
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    neighbours.clear(), neighbours.resize(starts.back());
    weights.clear(), weights.resize(starts.back());
    for_ends([&](int i, int e) {
      const int k = --starts[i];
      neighbours[k] = edges[e].i + edges[e].j - i, weights[k] = edges[e].weight, made(k, edges[e]);
    });
  }
  template <class Edges>
  void assign(int size, const Edges& edges, ThreadPool& pool) {
    assign(size, edges, pool, [](int, const GraphEdge&) {});
  }
  void add(const std::vector<GraphEdge>& edges, ThreadPool& pool);

  // Whether it is symmetric, with no negative weight.
  bool is_valid() const;

  // Differences first: a huge weight then meets a tiny number, and nothing cancels.
  double row_times(int i, const Values& x) const {
    double sum = 0;
    for (int k = starts[i]; k < starts[i + 1]; ++k) sum += weights[k] * (x[i] - x[neighbours[k]]);
    return sum;
  }
};

// The diagonal.
Values degrees_of(const Laplacian& graph);

// Labels each connected component by its node of largest degree, where rounding hurts most.
std::vector<int> components_of(const Laplacian& graph);

}  // namespace sdot
