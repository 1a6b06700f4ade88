// The one spatial tree: a k-d tree (Bentley 1975), each of whose nodes is a range of items. Users
// add their own bounds to the nodes.
#pragma once

#include "base/thread_pool.h"
#include "base/vec.h"

namespace sdot {

// The indices of the points, in the order of a tree with median splits. Its nodes need not be
// stored: `kd_split` finds them, and each aligned run of 4^k points is one.
template <int D>
std::vector<int> kd_order(const std::vector<Vec<D>>& points, ThreadPool& pool);

// Where a node's second child begins: near the middle, at a multiple of a power of four.
inline int kd_split(int begin, int end) {
  int run = 1;
  while (4 * run < end - begin) run *= 4;
  return begin + std::max((end - begin + run) / (2 * run), 1) * run;
}

struct KdNode {
  int begin = 0, end = 0;
  int children = 0;  // the first of two, or zero in a leaf
};

// The nodes over `size` items, each before its children. `Node` derives from `KdNode`, and
// split(begin, end) returns where the second child begins, or zero for a leaf.
template <class Node, class Split>
std::vector<Node> kd_nodes(int size, Split split) {
  std::vector<Node> nodes;
  const auto add = [&](int begin, int end) {
    static_cast<KdNode&>(nodes.emplace_back()) = {begin, end};
  };
  add(0, size);
  for (int k = 0; k < count(nodes); ++k) {
    const int begin = nodes[k].begin, end = nodes[k].end, middle = split(begin, end);
    if (middle) nodes[k].children = count(nodes), add(begin, middle), add(middle, end);
  }
  return nodes;
}

inline auto kd_split_above(int leaf_size) {
  return [=](int begin, int end) { return end - begin > leaf_size ? kd_split(begin, end) : 0; };
}

template <class Items>
Items permuted(const Items& items, const std::vector<int>& order) {
  Items found(order.size());
  for (int k = 0; k < count(order); ++k) found[k] = items[order[k]];
  return found;
}
template <class Item>
std::vector<Item> permuted(const std::vector<Item>& items, const std::vector<int>& order,
                           ThreadPool& pool) {
  return pool.map(count(order), [&](int k) { return items[order[k]]; });
}

}  // namespace sdot
