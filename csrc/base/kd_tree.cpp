#include "base/kd_tree.h"

#include "base/buffer.h"
#include "base/order.h"

namespace sdot {
namespace {

template <int D>
struct Entry {
  Vec<D> position;
  int index;
};

// Divides a node across the longest side of its box.
template <int D>
void split(Entry<D>* entries, int begin, int end) {
  Vec<D> low = entries[begin].position, high = low;
  for (int i = begin; i < end; ++i) {
    const Vec<D> p = entries[i].position;
    for (int k = 0; k < D; ++k) low[k] = std::min(low[k], p[k]), high[k] = std::max(high[k], p[k]);
  }
  int axis = 0;
  while ((high - low)[axis] < max_norm(high - low)) ++axis;
  select_nth(entries + begin, entries + kd_split(begin, end), entries + end,
             [axis](const Entry<D>& entry) { return (&entry.position.x)[axis]; });
}

template <int D>
void sort_subtree(Entry<D>* entries, int begin, int end) {
  if (end - begin <= 4) return;
  split(entries, begin, end);
  sort_subtree(entries, begin, kd_split(begin, end));
  sort_subtree(entries, kd_split(begin, end), end);
}

}  // namespace

template <int D>
std::vector<int> kd_order(const std::vector<Vec<D>>& points, ThreadPool& pool) {
  Buffer<Entry<D>> entries(points.size());
  pool.for_each(count(points), [&](int i) { entries[i] = {points[i], i}; });
  // The top of the tree goes level by level, and a subtree of one block is one task.
  const auto top = kd_nodes<KdNode>(count(points), kd_split_above(block_size));
  for (int first = 0, last = 1; first < last;) {
    pool.run(last - first, [&](int k) {
      const auto [begin, end, children] = top[first + k];
      (children ? split<D> : sort_subtree<D>)(entries.data(), begin, end);
    });
    for (const int level_end = last; first < level_end; ++first)
      last += top[first].children ? 2 : 0;
  }
  return pool.map(count(points), [&](int k) { return entries[k].index; });
}

template std::vector<int> kd_order(const std::vector<Vec2>&, ThreadPool&);
template std::vector<int> kd_order(const std::vector<Vec3>&, ThreadPool&);

}  // namespace sdot
