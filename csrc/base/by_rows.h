// Adds items to rows in parallel, as the parts of a cell that lie in several tiles are added to its
// mass. One thread owns each block of rows, and adds its items in the order of their sources. So
// the sums have the same bits as those of a plain loop.
#pragma once

#include "base/buffer.h"
#include "base/pair_map.h"

namespace sdot {

// Returns a function that takes `add`, and calls add(row, item) for each item.
// produce(source, emit) must call emit(row, item) for those of one source.
template <class Item, class Produce>
auto by_rows(int sources, int rows, ThreadPool& pool, Produce produce) {
  // Sorting the items takes about as long as adding them, so two threads would gain nothing.
  const int threads = pool.threads(), grain = 1 + sources / (2 * threads);
  int bits = __builtin_ctz(block_size);
  while (rows >> bits >= 4 * threads) ++bits;
  const int owners = threads > 2 && rows > 2 * block_size ? block_count(rows, 1 << bits) : 0;
  std::vector<std::vector<std::pair<int, Item>>> sorted(owners * block_count(sources, grain));
  pool.for_ranges(owners ? sources : 0, grain, [&](int begin, int end) {
    auto* const lists = &sorted[begin / grain * owners];
    for (int source = begin; source < end; ++source)
      produce(source, [&](int row, Item item) { lists[row >> bits].emplace_back(row, item); });
  });
  return [=, &pool, sorted = std::move(sorted)](auto add) {
    for (int source = 0; source < sources && !owners; ++source) produce(source, add);
    pool.run(owners, [&](int owner) {
      for (int k = owner; k < count(sorted); k += owners)
        for (const auto& [row, item] : sorted[k]) add(row, item);
    });
  };
}

// A `PairMap` that is filled in that way. The row of a pair is its lower index.
template <class Value>
class PairSums {
 public:
  void reset(int indices, ThreadPool& pool) {
    blocks_.resize(block_count(indices));
    pool.for_ranges(indices, block_size, [&](int begin, int end) {
      blocks_[begin / block_size].reset(end - begin, begin);
    });
  }
  Value& between(int a, int b) { return blocks_[std::min(a, b) / block_size].between(a, b); }

  // Lists the sums, in the order of their blocks.
  void list(Buffer<Value>& all, ThreadPool& pool) const {
    std::vector<int> starts{0};
    for (const auto& block : blocks_) starts.push_back(starts.back() + block.size());
    all.clear(), all.resize(starts.back());
    pool.run(count(blocks_), [&](int k) {
      std::copy(blocks_[k].begin(), blocks_[k].end(), all.begin() + starts[k]);
    });
  }

 private:
  std::vector<PairMap<Value>> blocks_;
};

}  // namespace sdot
