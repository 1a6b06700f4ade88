#include "targets/surface/tiling.h"

namespace sdot {
namespace {

// A run of candidates is a cluster if it is this small beside its distance from the reference.
constexpr double cluster_width = 0.1;
constexpr int least_cluster = 8;  // fewer cost less to keep than to cull

// One rival cannot tell apart the sites of a distant cluster: if one of them may win somewhere, it
// keeps them all. So each cluster is also culled by the best of its own sites.
void cull_clusters(const Site3* sites, const EightBoxes& boxes, int lane, Tiling::Region& region,
                   Bounds& bounds, double margin, Bounds::Lists& lists, std::vector<int>& cluster) {
  std::vector<int>& ids = region.candidates;
  int kept = 0;
  for (int begin = 0, end; begin < count(ids); begin = end) {
    const Vec3 first = sites[ids[begin]].position;
    const double reach2 = square(cluster_width) * norm2(first - sites[region.reference].position);
    const auto is_near = [&](int k) {
      return k < count(ids) && norm2(sites[ids[k]].position - first) < reach2;
    };
    end = std::min(begin + least_cluster, count(ids));
    if (!is_near(end)) {
      while (begin < end) ids[kept++] = ids[begin++];
      continue;
    }
    while (is_near(end)) ++end;
    cluster.assign(ids.begin() + begin, ids.begin() + end);
    bounds.cull(bounds.assign(sites, cluster, cluster[0], boxes.probes.get(lane)), boxes, lists,
                margin);
    const Bounds::List& list = lists.of[lane];
    for (int k = 0; k < list.size; ++k) ids[kept++] = cluster[list.begin[k]];
  }
  ids.resize(kept);
}

}  // namespace

Tiling::Tiling(const Bvh& of, const Cost& with, const Site3* among, int cells, int cells_per_tile,
               bool balls)
    : tree(of),
      cost(with),
      sites(among),
      has_balls(balls),
      regions_(1),
      levels_{0},
      most_margin_(cost.margin * std::pow(tree.total_size / cells, 2.0 / (tree.corners - 1))) {
  const auto is_tile = [&](int node) {
    return !tree.nodes[node].children || tree.nodes[node].mass * cells <= cells_per_tile;
  };
  int groups = 0;
  while (levels_.back() < count(regions_)) {
    const int begin = levels_.back(), end = count(regions_);
    levels_.push_back(end);
    for (int k = begin; k < end; ++k) {
      if (is_tile(regions_[k].node)) {
        tiles_.push_back(k);
        continue;
      }
      const Node& node = tree.nodes[regions_[k].node];
      regions_[k].tile = groups++;
      regions_[k].first_part = count(regions_), regions_[k].parts = node.children;
      for (int part = 0; part < node.children; ++part)
        regions_.push_back({node.first_child + part, 0, 0, -1, 0, {}});
    }
  }
  rivals_.resize(groups);
  // In the order of their faces, so that a sweep runs through memory in step.
  std::sort(tiles_.begin(), tiles_.end(), [&](int a, int b) {
    return tree.nodes[regions_[a].node].begin < tree.nodes[regions_[b].node].begin;
  });
  for (int t = 0; t < size(); ++t) regions_[tiles_[t]].tile = t;
}

void Tiling::update(std::vector<int> candidates, ThreadPool& pool) {
  double low = infinity, high = -infinity;
  const bool is_known =
      culled_at_.size() == candidates.size() && candidates == regions_[0].candidates;
  for (int k = 0; k < count(candidates) && is_known; ++k) {
    const double rise = sites[candidates[k]].weight - culled_at_[k];
    low = std::min(low, rise), high = std::max(high, rise);
  }
  if (!is_known || !(high - low < margin_)) {
    // The next steps are as a rule shorter than the last.
    margin_ = is_known ? std::min(most_margin_, high - low) : 0;
    culled_at_.clear();
    for (const int i : candidates) culled_at_.push_back(sites[i].weight);
    regions_[0].reference = candidates[count(candidates) / 2];
    regions_[0].candidates = std::move(candidates);
    cull(pool);
  }
  pool.for_each(count(regions_), [&](int k) {
    const Region& whole = regions_[k];
    for (int lane = 0; lane < 8 && whole.parts; ++lane)
      rivals_[whole.tile].set(
          lane, sites[regions_[whole.first_part + (lane < whole.parts ? lane : 0)].reference]);
  });
}

void Tiling::cull(ThreadPool& pool) {
  for (int g = 0; g + 2 < count(levels_); ++g) {
    const int first = levels_[g], size = levels_[g + 1] - first;
    constexpr int few_sites = 200;  // not worth sharing out among threads
    const int grain = count(regions_[0].candidates) < few_sites || pool.threads() == 1
                          ? size
                          : 1 + size / (8 * pool.threads());
    pool.for_ranges(size, grain, [&](int begin, int end) {
      const auto bounds = cost.bounds();
      Bounds::Lists lists, lists_of_clusters;
      std::vector<int> cluster;
      for (int k = first + begin; k < first + end; ++k) {
        const Region& whole = regions_[k];
        if (!whole.parts) continue;
        const Node& node = tree.nodes[whole.node];
        const EightBoxes& boxes = tree.boxes[node.data];
        bounds->cull(bounds->assign(sites, whole.candidates, whole.reference, tree.probe(node)),
                     boxes, lists, margin_);
        for (int lane = 0; lane < whole.parts; ++lane) {
          Region& part = regions_[whole.first_part + lane];
          const auto [kept, found, owner] = lists.of[lane];
          part.reference = whole.candidates[owner];
          part.candidates.resize(found);
          for (int j = 0; j < found; ++j) part.candidates[j] = whole.candidates[kept[j]];
          if (found > 4 * least_cluster)
            cull_clusters(sites, boxes, lane, part, *bounds, margin_, lists_of_clusters, cluster);
        }
      }
    });
  }
}

}  // namespace sdot
