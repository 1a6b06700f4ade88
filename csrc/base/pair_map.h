// A sparse map from unordered pairs of indices to values, such as sums over facets.
#pragma once

#include <utility>

#include "base/vec.h"

namespace sdot {

// A `Value` has members i and j, which are set to the pair, with i < j. It is a hash table with
// chains. Whether a pair is new cannot be predicted, so nothing branches on that.
template <class Value>
class PairMap {
 public:
  explicit PairMap(int indices = 0) { reset(indices); }
  // For so many lower indices, from the first on.
  void reset(int indices, int first = 0) {
    heads_.assign(std::size_t(buckets) * indices, 0), size_ = 0, first_ = first;
  }

  // The reference lasts until the next call.
  Value& between(int a, int b) {
    const int i = std::min(a, b), j = std::max(a, b), next = size_ + 1;
    if (next >= count(values_)) values_.resize(2 * next + 64), links_.resize(values_.size());
    int& head = heads_[std::size_t(buckets) * (i - first_) + j % unsigned(buckets)];
    links_[0].j = j;  // which ends each chain
    int found = head;
    while (links_[found].j != j) found = links_[found].older;
    const int is_new = found == 0;
    values_[next] = {}, values_[next].i = i, values_[next].j = j;
    links_[next] = {j, head};
    head += is_new * (next - head), size_ += is_new;
    return values_[found + is_new * next];
  }

  int size() const { return size_; }
  const Value* begin() const { return values_.data() + !values_.empty(); }
  const Value* end() const { return begin() + size_; }

 private:
  static constexpr int buckets = 8;  // for each i

  struct Link {
    int j, older;
  };

  std::vector<int> heads_;
  std::vector<Link> links_;
  std::vector<Value> values_;  // from index one on
  int size_ = 0, first_ = 0;
};

}  // namespace sdot
