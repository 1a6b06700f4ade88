#include "targets/smoothed/candidates.h"

namespace sdot {

TileCandidates::TileCandidates(const Quadrature& quadrature, const Cost& cost, double margin)
    : quadrature_(quadrature), cost_(cost), margin_(margin), levels_(quadrature.boxes.size()) {
  for (int depth = 0; depth < count(levels_); ++depth) {
    Level& level = levels_[depth];
    const int size = 8 * count(quadrature.boxes[depth]);
    level.lists.resize(size), level.owners.resize(size), level.references.resize(size);
    level.rivals.resize(size / 8);
  }
}

void TileCandidates::update(const std::vector<Site3>& sites, ThreadPool& pool) {
  const std::vector<int> all = up_to(count(sites));
  for (int depth = count(levels_) - 1; depth >= 0; --depth) {
    const Buffer<EightBoxes>& groups = quadrature_.boxes[depth];
    const bool is_root = depth + 1 == count(levels_);
    Level& level = levels_[depth];
    const int grain =
        pool.threads() == 1 ? count(groups) : 1 + count(groups) / (8 * pool.threads());
    pool.for_ranges(count(groups), grain, [&](int begin, int end) {
      const auto bounds = cost_.bounds();
      Bounds::Lists lists;
      for (int g = begin; g < end; ++g) {
        const std::vector<int>& candidates = is_root ? all : levels_[depth + 1].lists[g];
        const int reference = is_root ? count(all) / 2 : levels_[depth + 1].owners[g];
        bounds->cull(bounds->assign(sites.data(), candidates, reference, groups[g].probes.get(0)),
                     groups[g], lists, margin_);
        for (int lane = 0, k = 8 * g; lane < 8; ++lane, ++k) {
          const auto [kept, size, owner] = lists.of[lane];
          level.lists[k].resize(size);
          for (int j = 0; j < size; ++j) level.lists[k][j] = candidates[kept[j]];
          level.references[k] = sites[level.owners[k] = candidates[owner]];
          level.rivals[g].set(lane, level.references[k]);
        }
      }
    });
  }
}

}  // namespace sdot
