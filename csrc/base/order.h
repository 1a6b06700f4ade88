// Selecting and sorting by a number. The standard library's algorithms mispredict half their
// comparisons, and with them a training step on an image takes about 5% longer.
#pragma once

#include "base/vec.h"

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
inline std::vector<std::pair<double, int>> ranked(const Values& keys) {
  const int size = count(keys);
  double low = infinity, high = -infinity;
  for (const double key : keys) low = std::min(low, key), high = std::max(high, key);
  const double rate = high - low > tiny ? (2 * size - 1) / (high - low) : 0;
  const auto bucket = [&](int i) { return static_cast<int>(rate * (keys[i] - low)); };
  std::vector<int> ends(2 * size + 1);
  for (int i = 0; i < size; ++i) ++ends[bucket(i) + 1];
  std::partial_sum(ends.begin(), ends.end(), ends.begin());
  std::vector<std::pair<double, int>> order(size);
  for (int i = 0; i < size; ++i) order[ends[bucket(i)]++] = {keys[i], i};
  for (int k = 1; k < size; ++k) {
    if (!(order[k] < order[k - 1])) continue;
    const int at = bucket(order[k].second);
    std::sort(order.begin() + (at ? ends[at - 1] : 0), order.begin() + ends[at]);
  }
  return order;
}

}  // namespace sdot
