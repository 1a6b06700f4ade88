#include "linear/aggregates.h"

namespace sdot {
namespace {

// An edge is strong for a node when it weighs at least this share of the node's heaviest.
constexpr double strong_share = 0.5;

}  // namespace

// Numbers the block's aggregates from zero, and returns how many there are.
int Aggregates::gather_block(const Laplacian& graph, int begin, int end) {
  // What an edge to a node must weigh. The last entry stands for all other blocks.
  std::array<double, block_size + 1> thresholds;
  std::array<int, block_size + 1> aggregates;
  const unsigned size = end - begin;
  const auto local = [&](int k) { return std::min<unsigned>(graph.neighbours[k] - begin, size); };
  const int* const starts = graph.starts.data() + begin;
  for (unsigned i = 0; i < size; ++i) {
    double heaviest = 0;
    for (int k = starts[i]; k < starts[i + 1]; ++k) heaviest = std::max(heaviest, graph.weights[k]);
    thresholds[i] = strong_share * heaviest;
    aggregates[i] = -1;
  }
  thresholds[size] = infinity, aggregates[size] = -1;
  int made = 0;
  for (unsigned i = 0; i < size; ++i) {
    if (aggregates[i] >= 0) continue;
    bool joined = false;
    for (int k = starts[i]; k < starts[i + 1]; ++k) {
      const unsigned j = local(k);
      const bool is_strong = graph.weights[k] >= std::max(thresholds[i], thresholds[j]);
      const bool joins = (aggregates[j] < 0) & is_strong;
      aggregates[j] += joins * (made + 1);
      joined |= joins;
    }
    if (joined) aggregates[i] = made++;
  }
  // In partial transport, most nodes may be tied only to the slack or the bound, which lie in
  // another block. Those that hang on the same node become one, or coarsening would stall.
  std::array<std::pair<int, int>, 8> by_hub;  // by the low bits of its number
  by_hub.fill({-1, -1});
  for (unsigned i = 0; i < size; ++i) {
    if (aggregates[i] >= 0) continue;
    double heaviest = thresholds[i];
    int hub = -1;
    for (int k = starts[i]; k < starts[i + 1]; ++k) {
      if (const unsigned j = local(k); aggregates[j] >= 0 && graph.weights[k] >= heaviest)
        heaviest = graph.weights[k], aggregates[i] = aggregates[j];
      if (strong_share * graph.weights[k] == thresholds[i]) hub = graph.neighbours[k];
    }
    if (aggregates[i] >= 0) continue;
    auto& known = by_hub[hub % by_hub.size()];
    if (hub < 0 || known.first != hub) known = {hub, made++};
    aggregates[i] = known.second;
  }
  std::copy_n(aggregates.begin(), size, aggregates_.begin() + begin);
  return made;
}

void Aggregates::assign(const Laplacian& graph, ThreadPool& pool) {
  const int nodes = graph.size();
  aggregates_.resize(nodes);
  members_.resize(nodes);
  std::vector<int> first_aggregate(block_count(nodes) + 1);
  pool.for_ranges(nodes, block_size, [&](int begin, int end) {
    first_aggregate[begin / block_size + 1] = gather_block(graph, begin, end);
  });
  std::partial_sum(first_aggregate.begin(), first_aggregate.end(), first_aggregate.begin());
  starts_.assign(first_aggregate.back() + 1, 0);
  starts_.back() = nodes;
  pool.for_ranges(nodes, block_size, [&](int begin, int end) {
    const int first = first_aggregate[begin / block_size],
              last = first_aggregate[begin / block_size + 1];
    for (int i = begin; i < end; ++i) ++starts_[aggregates_[i] += first];
    for (int g = first, filled = begin; g < last; ++g) starts_[g] = filled += starts_[g];
    for (int i = end - 1; i >= begin; --i) members_[--starts_[aggregates_[i]]] = i;
  });
}

void Aggregates::merge(const Laplacian& graph, Laplacian& coarse, ThreadPool& pool) const {
  constexpr int grain = block_size / 2;
  std::vector<Laplacian> parts(block_count(size(), grain));
  coarse.starts.assign(size() + 1, 0);
  pool.for_ranges(size(), grain, [&](int begin, int end) {
    int room = 2;
    for (int m = starts_[begin]; m < starts_[end]; ++m)
      room += graph.starts[members_[m] + 1] - graph.starts[members_[m]];
    Laplacian& part = parts[begin / grain];
    part.neighbours.resize(room), part.weights.resize(room);
    int* const neighbours = part.neighbours.data();
    double* const weights = part.weights.data();
    neighbours[0] = -1;
    std::array<int, 1024>
        last_seen{};  // by the low bits of its number; a clash only splits an entry
    int filled = 1;   // entry 0 takes the edges within an aggregate
    weights[0] = 0;
    for (int g = begin; g < end; ++g) {
      const int row_start = filled;
      for (int m = starts_[g]; m < starts_[g + 1]; ++m) {
        for (int k = graph.starts[members_[m]], stop = graph.starts[members_[m] + 1]; k < stop;
             ++k) {
          // No branches: a third of them would be mispredicted.
          const int other = aggregates_[graph.neighbours[k]];
          int& seen = last_seen[other % last_seen.size()];
          const int is_new = (seen < row_start) | (neighbours[seen] != other), leaves = other != g;
          seen = (seen + is_new * (filled - seen)) * leaves;
          neighbours[filled] = other, weights[filled] = 0;
          weights[seen] += graph.weights[k];
          filled += is_new & leaves;
        }
      }
      coarse.starts[g + 1] = filled - row_start;
    }
    part.neighbours.resize(filled), part.weights.resize(filled);
  });
  std::partial_sum(coarse.starts.begin(), coarse.starts.end(), coarse.starts.begin());
  coarse.neighbours.resize(coarse.starts.back());
  coarse.weights.resize(coarse.starts.back());
  pool.run(count(parts), [&](int k) {
    const int at = coarse.starts[k * grain];
    std::copy(parts[k].neighbours.begin() + 1, parts[k].neighbours.end(),
              coarse.neighbours.begin() + at);
    std::copy(parts[k].weights.begin() + 1, parts[k].weights.end(), coarse.weights.begin() + at);
  });
}

}  // namespace sdot
