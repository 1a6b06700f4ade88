#include "linear/laplacian.h"

#include <Eigen/SparseCholesky>
#include <limits>
#include <numeric>
#include <stdexcept>

namespace sdot {
namespace {

// Labels each connected piece by its node of largest degree, where rounding hurts most.
std::vector<int> label_pieces(const Laplacian& graph, const Values& degrees) {
  std::vector<int> labels(graph.size(), -1), piece;
  for (int seed = 0; seed < graph.size(); ++seed) {
    if (labels[seed] >= 0) continue;
    int heaviest = labels[seed] = seed;
    piece = {seed};
    for (std::size_t done = 0; done < piece.size(); ++done) {
      const int i = piece[done];
      if (degrees[i] > degrees[heaviest]) heaviest = i;
      for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k) {
        if (const int j = graph.neighbours[k]; graph.weights[k] > 0 && labels[j] < 0) {
          labels[j] = seed;
          piece.push_back(j);
        }
      }
    }
    for (const int i : piece) labels[i] = heaviest;
  }
  return labels;
}

}  // namespace

Values degrees_of(const Laplacian& graph) {
  Values degrees(graph.size());
  for (int i = 0; i < graph.size(); ++i)
    for (int k = graph.starts[i]; k < graph.starts[i + 1]; ++k) degrees[i] += graph.weights[k];
  return degrees;
}

std::vector<int> pieces_of(const Laplacian& graph) {
  return label_pieces(graph, degrees_of(graph));
}

Laplacian laplacian_of(int size, const std::vector<GraphEdge>& edges) {
  const auto counts = [](const GraphEdge& edge) { return edge.i != edge.j && edge.weight > 0; };
  Laplacian graph;
  graph.starts.assign(size + 1, 0);
  for (const auto& edge : edges)
    if (counts(edge)) ++graph.starts[edge.i], ++graph.starts[edge.j];
  std::partial_sum(graph.starts.begin(), graph.starts.end(), graph.starts.begin());
  graph.neighbours.resize(graph.starts.back());
  graph.weights.resize(graph.starts.back());
  const auto add = [&](int i, int j, double weight) {
    const int k = --graph.starts[i];
    graph.neighbours[k] = j;
    graph.weights[k] = weight;
  };
  for (const auto& edge : edges)
    if (counts(edge)) add(edge.i, edge.j, edge.weight), add(edge.j, edge.i, edge.weight);
  return graph;
}

struct Factor::Cholesky : Eigen::SimplicialLDLT<Eigen::SparseMatrix<double>> {};

Factor::Factor(const Laplacian& graph) : cholesky_(std::make_unique<Cholesky>()) {
  const int size = graph.size();
  const Values degrees = degrees_of(graph);
  pieces_ = label_pieces(graph, degrees);

  std::vector<Eigen::Triplet<double>> entries;
  entries.reserve(size + graph.weights.size() / 2);
  for (int i = 0; i < size; ++i) {
    const bool held = pieces_[i] == i;
    entries.emplace_back(i, i, held ? 1.0 : degrees[i]);
    for (int k = graph.starts[i]; k < graph.starts[i + 1] && !held; ++k)
      if (const int j = graph.neighbours[k]; j < i && pieces_[j] != j)
        entries.emplace_back(i, j, -graph.weights[k]);
  }
  Eigen::SparseMatrix<double> lower(size, size);
  lower.setFromTriplets(entries.begin(), entries.end());
  cholesky_->analyzePattern(lower);

  // Where a part hangs on by a thread, rounding can leave a pivot at or below zero. Inflating the
  // diagonal by a few units in the last place keeps it positive.
  for (double inflation = 2 * std::numeric_limits<double>::epsilon(); inflation < 1;
       inflation *= 16) {
    cholesky_->setShift(0, 1 + inflation);
    cholesky_->factorize(lower);
    if (cholesky_->info() == Eigen::Success && cholesky_->vectorD().minCoeff() > 0) return;
  }
  throw std::logic_error("a Laplacian has weights that are not finite");
}

Factor::~Factor() = default;

void Factor::solve(const Values& b, Values& x) const {
  const int size = static_cast<int>(pieces_.size());
  x.resize(size);
  for (int i = 0; i < size; ++i) x[i] = pieces_[i] == i ? 0 : b[i];
  Eigen::Map<Eigen::VectorXd> view(x.data(), size);
  view = cholesky_->solve(Eigen::VectorXd(view));
}

}  // namespace sdot
