#include "linear/laplacian.h"

namespace sdot {

void Laplacian::add(const std::vector<GraphEdge>& edges, ThreadPool& pool) {
  if (edges.empty()) return;
  Laplacian added, sum;
  added.assign(size(), edges, pool);
  sum.starts = pool.map(size() + 1, [&](int i) { return starts[i] + added.starts[i]; });
  sum.neighbours.resize(sum.starts.back()), sum.weights.resize(sum.starts.back());
  pool.for_each(size(), [&](int i) {
    int at = sum.starts[i];
    for (const Laplacian* part : {this, &added})
      for (int k = part->starts[i]; k < part->starts[i + 1]; ++k, ++at)
        sum.neighbours[at] = part->neighbours[k], sum.weights[at] = part->weights[k];
  });
  *this = std::move(sum);
}

Values degrees_of(const Laplacian& graph) {
  Values degrees(graph.size());
  for (int i = 0; i < graph.size(); ++i)
    for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k) degrees[i] += graph.weights[k];
  return degrees;
}

std::vector<int> components_of(const Laplacian& graph) {
  const Values degrees = degrees_of(graph);
  std::vector<int> labels(graph.size(), -1), component;
  for (int seed = 0; seed < graph.size(); ++seed) {
    if (labels[seed] >= 0) continue;
    int heaviest = labels[seed] = seed;
    component = {seed};
    for (std::size_t done = 0; done < component.size(); ++done) {
      const int i = component[done];
      if (degrees[i] > degrees[heaviest]) heaviest = i;
      for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k) {
        if (const int j = graph.neighbours[k]; graph.weights[k] > 0 && labels[j] < 0) {
          labels[j] = seed;
          component.push_back(j);
        }
      }
    }
    for (const int i : component) labels[i] = heaviest;
  }
  return labels;
}

bool Laplacian::is_valid() const {
  // In a symmetric matrix, each column has the sum of its row.
  Values columns(size());
  for (int k = 0; k < starts.back(); ++k) {
    if (!(weights[k] >= 0) || neighbours[k] < 0 || neighbours[k] >= size()) return false;
    columns[neighbours[k]] += weights[k];
  }
  const Values rows = degrees_of(*this);
  for (int i = 0; i < size(); ++i)
    if (std::abs(rows[i] - columns[i]) > size() * 16 * epsilon * rows[i]) return false;
  return true;
}

}  // namespace sdot
