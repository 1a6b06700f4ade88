// Weighted graph Laplacians, and their sparse Cholesky factors.
#pragma once

#include <memory>
#include <vector>

#include "base/buffer.h"
#include "base/vec.h"

namespace sdot {

// (L x)_i = Σ_j weight_ij (x_i − x_j). Row i is entries starts[i] up to starts[i + 1].
struct Laplacian {
  std::vector<int> starts;
  Buffer<int> neighbours;
  Buffer<double> weights;

  int size() const { return static_cast<int>(starts.size()) - 1; }

  // Differences first: a huge weight then meets a tiny number, and nothing cancels.
  double row_times(int i, const Values& x) const {
    double sum = 0;
    for (int k = starts[i]; k < starts[i + 1]; ++k) sum += weights[k] * (x[i] - x[neighbours[k]]);
    return sum;
  }
};

struct GraphEdge {
  int i, j;
  double weight;
};

// Leaves out loops and edges of weight zero.
Laplacian laplacian_of(int size, const std::vector<GraphEdge>& edges);

// The diagonal.
Values degrees_of(const Laplacian& graph);

// For each node, the one that stands for its connected piece.
std::vector<int> pieces_of(const Laplacian& graph);

// Factors once, solves many times. One node of each connected piece is held at zero.
class Factor {
 public:
  explicit Factor(const Laplacian& laplacian);
  ~Factor();

  // Solves L x = b, for a b that sums to zero over each piece.
  void solve(const Values& b, Values& x) const;

 private:
  struct Cholesky;
  std::vector<int> pieces_;
  std::unique_ptr<Cholesky> cholesky_;
};

}  // namespace sdot
