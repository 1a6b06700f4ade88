// Laplacian solves to rounding, for Hessian products. Any number of threads may share one.
#pragma once

#include "base/lazy.h"
#include "linear/multigrid.h"

namespace sdot {

class ExactSolver {
 public:
  explicit ExactSolver(Laplacian graph)
      : graph_(std::make_shared<Laplacian>(std::move(graph))),
        components_(components_of(*graph_)) {}

  // For a b that sums to zero over each component. On each, x is found up to a constant.
  void solve(const Values& b, Values& x, ThreadPool& pool) const;
  const std::vector<int>& components() const { return components_; }

 private:
  bool iterate(const Values& b, Values& x, ThreadPool& pool) const;
  std::unique_ptr<Multigrid> take_multigrid(ThreadPool& pool) const;
  const Factor& factor(ThreadPool& pool) const;

  const std::shared_ptr<const Laplacian> graph_;
  const std::vector<int> components_;
  mutable std::atomic<long> solves_{0};
  mutable Published<Multigrid> spare_;
  // The thread that makes the factor shares this.
  struct Factoring {
    Lazy<Factor> factor;
    std::atomic<bool> is_done{false};
    std::atomic<pid_t> process{0};  // in which a thread is at work on it
  };
  const std::shared_ptr<Factoring> factoring_ = std::make_shared<Factoring>();
};

}  // namespace sdot
