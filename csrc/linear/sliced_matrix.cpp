#include "linear/sliced_matrix.h"

namespace sdot {

void SlicedMatrix::assign(const Laplacian& graph, ThreadPool& pool) {
  const int rows = graph.size();
  slots_.resize(rows);
  slices_.resize(block_count(rows, 4));
  rows_.resize(size());
  edges_out_.resize(block_count(rows));
  std::vector<int> starts(block_count(rows) + 1);
  pool.for_ranges(rows, block_size, [&](int begin, int end) {
    starts[begin / block_size + 1] = order_block(graph, begin, end);
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  columns_.clear();  // or growing would copy them
  columns_.resize(starts.back());
  pool.for_ranges(rows, block_size, [&](int begin, int end) {
    fill_block(graph, begin, end, starts[begin / block_size]);
  });
}

// Returns the number of its columns.
int SlicedMatrix::order_block(const Laplacian& graph, int begin, int end) {
  constexpr int classes = 32;
  const auto length = [&](int i) { return graph.starts[i + 1] - graph.starts[i]; };
  const auto class_of = [&](int i) { return std::min(length(i), classes - 1); };
  std::array<int, classes + 1> starts{begin};
  for (int i = begin; i < end; ++i) ++starts[class_of(i) + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  // Hopping by the golden ratio keeps neighbours out of the same slice.
  const int rows = end - begin;
  int hop = static_cast<int>(golden_share * rows);
  while (std::gcd(hop, rows) != 1) ++hop;
  for (int k = 0, at = 0; k < rows; ++k, at += at + hop < rows ? hop : hop - rows)
    rows_[slots_[begin + at] = starts[class_of(begin + at)]++] = begin + at;
  int columns = 0;
  for (int slot = begin; slot < end; slot += 4) {
    int width = 0;
    for (int k = slot; k < std::min(slot + 4, end); ++k) width = std::max(width, length(rows_[k]));
    slices_[slot / 4].first = columns;
    slices_[slot / 4].last = columns += width;
  }
  return columns;
}

void SlicedMatrix::fill_block(const Laplacian& graph, int begin, int end, int first_column) {
  std::vector<Edge>& edges = edges_out_[begin / block_size];
  edges.clear();
  for (int base = begin; base < end; base += 4) {
    Slice& slice = slices_[base / 4];
    slice.first += first_column, slice.last += first_column;
    for (int lane = 0; lane < 4; ++lane) {
      const int slot = base + lane;
      Column *column = columns_.data() + slice.first, *const last = columns_.data() + slice.last;
      const auto put = [&](int neighbour, double weight) {
        column->neighbours[lane] = neighbour;
        column++->weights.set(lane, weight);
      };
      double diagonal = 0;
      const int row = slot < end ? rows_[slot] : -1;
      for (int k = graph.starts[std::max(row, 0)], stop = graph.starts[row + 1]; k < stop; ++k) {
        const int other = slots_[graph.neighbours[k]];
        const double weight = graph.weights[k];
        // Edges between rows that relax at the same time count twice, or sweeps could diverge.
        diagonal += weight;
        if (other < begin || other >= end) {
          edges.push_back({slot, other, weight});
          put(slot, 0), diagonal += weight;
        } else {
          put(other, weight);
          if ((other ^ slot) < 4) diagonal += weight;
        }
      }
      while (column != last) put(slot, 0);
      slice.inverse_diagonal.set(lane, diagonal > 0 ? 1 / diagonal : 0);
    }
  }
  if (graph.size() > many_sites) edges.shrink_to_fit();
}

// Differences first, as in `Laplacian::row_times`.
inline Four SlicedMatrix::inner_product(int slot, const double* x) const {
  const Slice& slice = slices_[slot / 4];
  const Four own = Four::load(x + slot);
  Four sum;
  for (int k = slice.first; k < slice.last; ++k) {
    const auto& at = columns_[k].neighbours;
    sum += columns_[k].weights * (own - Four(x[at[0]], x[at[1]], x[at[2]], x[at[3]]));
  }
  return sum;
}

inline void SlicedMatrix::relax(int slot, const double* b, double* x) const {
  const Four residual = Four::load(b) - inner_product(slot, x);
  (Four::load(x + slot) + slices_[slot / 4].inverse_diagonal * residual).store(x + slot);
}

void SlicedMatrix::sweep_forward(int begin, int end, const double* b, double* x) const {
  std::fill(x + begin, x + end, 0.0);
  vectorised([&] {
    for (int slot = begin; slot < end; slot += 4) relax(slot, b + (slot - begin), x);
  });
}

void SlicedMatrix::sweep_back(int begin, int end, const double* b, double* x) const {
  vectorised([&] {
    for (int slot = end - 4; slot >= begin; slot -= 4) relax(slot, b + (slot - begin), x);
  });
}

void SlicedMatrix::multiply(int begin, int end, const double* x, double* product) const {
  vectorised([&] {
    for (int slot = begin; slot < end; slot += 4)
      inner_product(slot, x).store(product + (slot - begin));
  });
  for (const Edge& edge : edges_out_of(begin))
    product[edge.from - begin] += edge.weight * (x[edge.from] - x[edge.to]);
}

}  // namespace sdot
