// Selecting and sorting by a number. The standard library's algorithms mispredict half their
// comparisons, and with them a training step on an image takes about 5% longer.
#pragma once

#include "base/by_rows.h"

namespace sdot {

// Puts the items whose keys are below the pivot first, and returns where the others begin.
template <class Item, class Key>
Item* partition_below(Item* first, Item* last, double pivot, Key key) {
  Item* split = first;
  for (Item* next = first; next != last; ++next) {
    const Item item = *next;
    *next = *split, *split = item;
    split += key(item) < pivot;
  }
  return split;
}

// Quickselect. It hands over to `std::nth_element` at the end, or if its pivots are bad.
template <class Item, class Key>
void select_nth(Item* first, Item* nth, Item* last, Key key) {
  constexpr int max_rounds = 40;  // good pivots need fewer for any size
  for (int round = 0; round < max_rounds && last - first > 3; ++round) {
    const double a = key(*first), b = key(first[(last - first) / 2]), c = key(last[-1]);
    const double pivot = std::max(std::min(a, b), std::min(std::max(a, b), c));
    Item* const split = partition_below(first, last, pivot, key);
    if (split == first) break;  // many are equal
    (nth < split ? last : first) = split;
  }
  std::nth_element(first, nth, last, [&](const Item& a, const Item& b) { return key(a) < key(b); });
}

inline double quantile(Values values, double share) {
  double* const nth = values.data() + static_cast<long>(share * (count(values) - 1));
  select_nth(values.data(), nth, values.data() + values.size(), [](double x) { return x; });
  return *nth;
}

// The keys in rising order, each with its index, by a bucket sort.
inline Buffer<std::pair<double, int>> ranked(const Values& keys, ThreadPool& pool) {
  const int size = count(keys);
  const double low = -pool.most(size, [&](int i) { return -keys[i]; }),
               high = pool.most(size, [&](int i) { return keys[i]; });
  const double rate = high - low > tiny ? (2 * size - 1) / (high - low) : 0;
  const auto for_keys = by_rows<int>(size, 2 * size, pool, [&](int i, auto&& emit) {
    emit(static_cast<int>(rate * (keys[i] - low)), i);
  });
  std::vector<int> starts(2 * size + 1);
  for_keys([&](int bucket, int) { ++starts[bucket]; });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  Buffer<std::pair<double, int>> order(size);
  for_keys([&](int bucket, int i) { order[--starts[bucket]] = {keys[i], i}; });
  pool.for_each(
      2 * size,
      [&](int bucket) {
        if (starts[bucket + 1] - starts[bucket] > 1)
          std::sort(order.begin() + starts[bucket], order.begin() + starts[bucket + 1]);
      },
      4 * block_size);
  return order;
}

}  // namespace sdot
