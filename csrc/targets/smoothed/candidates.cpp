#include "targets/smoothed/candidates.h"

namespace sdot {
namespace {

// A convex cost lies above its tangent plane. This is the least of that plane less another.
double least_over(const OrientedBox& box, double level, Vec3 slope) {
  for (const Vec3 axis : box.axes) level -= std::abs(dot(slope, axis));
  return level;
}

}  // namespace

TileCandidates::TileCandidates(const Quadrature& quadrature, const Cost* cost, double margin)
    : quadrature_(quadrature), cost_(cost), margin_(margin), levels_(quadrature.boxes.size()) {
  for (int depth = 0; depth < count(levels_); ++depth) {
    Level& level = levels_[depth];
    const int size = 8 * count(quadrature.boxes[depth]);
    level.lists.resize(size), level.owners.resize(size), level.references.resize(size);
    cost ? level.ceilings.resize(size) : level.rivals.resize(size / 8);
  }
}

void TileCandidates::update(const std::vector<Site3>& sites, ThreadPool& pool) {
  const std::vector<int> all = up_to(count(sites));
  for (int depth = count(levels_) - 1; depth >= 0; --depth) {
    const Buffer<EightBoxes>& groups = quadrature_.boxes[depth];
    const bool is_root = depth + 1 == count(levels_);
    Level& level = levels_[depth];
    const int grain = pool.threads() == 1 ? count(groups) : 1 + count(groups) / 16;
    pool.for_ranges(count(groups), grain, [&](int begin, int end) {
      Culler culler;
      Culler::Lists lists;
      for (int g = begin; g < end; ++g) {
        const std::vector<int>& candidates = is_root ? all : levels_[depth + 1].lists[g];
        if (cost_) {
          for (int lane = 0; lane < groups[g].size; ++lane)
            cull_by_tangents(sites, candidates, groups[g].get(lane), level, 8 * g + lane);
          continue;
        }
        const int reference = is_root ? count(all) / 2 : levels_[depth + 1].owners[g];
        culler.cull(culler.assign(sites.data(), candidates, reference, groups[g].probes.get(0)),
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

void TileCandidates::cull_by_tangents(const std::vector<Site3>& sites,
                                      const std::vector<int>& candidates, const OrientedBox& box,
                                      Level& level, int k) const {
  std::vector<Ceiling> planes(candidates.size());
  int owner = 0;
  for (int c = 0; c < count(candidates); ++c) {
    const Site3& site = sites[candidates[c]];
    const CostSample at(*cost_, box.centre - site.position);
    planes[c] = {at.jet.value - site.weight.high, at.gradient()};
    if (planes[c].level < planes[owner].level) owner = c;
  }
  // The power is furthest above its tangent plane at a corner.
  const Site3& best = level.references[k] = sites[candidates[owner]];
  Ceiling& ceiling = level.ceilings[k] = planes[owner];
  for (int corner = 0; corner < 8; ++corner) {
    const auto side = [&](int axis) { return corner >> axis & 1 ? 1.0 : -1.0; };
    const Vec3 arm = combine(box.axes, {side(0), side(1), side(2)});
    const double power =
        CostSample(*cost_, box.centre + arm - best.position).jet.value - best.weight.high;
    ceiling.level = std::max(ceiling.level, power - dot(ceiling.slope, arm));
  }
  level.lists[k].clear();
  for (int c = 0; c < count(candidates); ++c)
    if (c == owner || least_over(box, planes[c].level - ceiling.level,
                                 planes[c].slope - ceiling.slope) <= margin_)
      level.lists[k].push_back(candidates[c]);
}

std::pair<Eight, Eight> TileCandidates::lags(int depth, int group, const Site3& site) const {
  const EightBoxes& boxes = quadrature_.boxes[depth][group];
  if (!cost_) return compare(boxes, levels_[depth].rivals[group], site);
  std::pair<Eight, Eight> found{};
  for (int lane = 0; lane < boxes.size; ++lane) {
    const OrientedBox box = boxes.get(lane);
    const Ceiling& ceiling = levels_[depth].ceilings[8 * group + lane];
    const CostSample at(*cost_, box.centre - site.position);
    found.second[lane] = at.jet.value - site.weight.high - ceiling.level;
    found.first[lane] = least_over(box, found.second[lane], at.gradient() - ceiling.slope);
  }
  return found;
}

}  // namespace sdot
