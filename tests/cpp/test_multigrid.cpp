#include "linear/exact.h"
#include "support.h"

using namespace sdot;

namespace {

// A square grid, whose weights span so many orders of magnitude.
Laplacian grid_graph(int side, double orders) {
  std::vector<GraphEdge> edges;
  const auto weight = [&] { return std::pow(10, -orders * random_share()); };
  for (int i = 0; i < side * side; ++i) {
    if (i % side > 0) edges.push_back({i - 1, i, weight()});
    if (i >= side) edges.push_back({i - side, i, weight()});
  }
  Laplacian graph;
  graph.assign(side * side, edges, two_threads);
  return graph;
}

// Makes b from a known solution, which `solve` must find again up to a constant.
template <class Solve>
void check_solver(const Laplacian& graph, double tolerance, Solve solve) {
  Values known(graph.size()), b(graph.size()), x;
  for (double& value : known) value = random_share();
  for (int i = 0; i < graph.size(); ++i) b[i] = graph.row_times(i, known);
  solve(b, x);
  for (int i = 0; i < graph.size(); ++i) TEST_CLOSE(x[i] - x[0], known[i] - known[0], tolerance);
}

void all_solvers_agree(int side, double orders) {
  const Laplacian graph = grid_graph(side, orders);
  BOOST_TEST(graph.is_valid());
  check_solver(graph, 1e-9, [&](const Values& b, Values& x) { Factor(graph).solve(b, x); });
  check_solver(graph, 1e-8,
               [&](const Values& b, Values& x) { ExactSolver(graph).solve(b, x, two_threads); });
  check_solver(graph, 1e-7, [&](const Values& b, Values& x) {
    Multigrid multigrid;
    multigrid.matrix() = graph;
    multigrid.coarsen(two_threads);
    multigrid.solve(b, Values(b.size(), 1), 1e-13, x, two_threads);
  });
}

// A unit flow along a path drops by one over each weight, however small that is.
void a_weak_edge_keeps_its_digits() {
  Multigrid multigrid;
  multigrid.matrix().assign(4, std::vector<GraphEdge>{{0, 1, 1}, {1, 2, 1e-20}, {2, 3, 1}},
                            two_threads);
  multigrid.coarsen(two_threads);
  Values x;
  multigrid.solve({1e-20, 0, 0, -1e-20}, Values(4, 1), 1e-30, x, two_threads);
  TEST_CLOSE(x[1] - x[2], 1, 1e-12);
}

// Asked for more than rounding allows, it must not run off along the constants.
void an_accuracy_out_of_reach_does_no_harm() {
  const Laplacian graph = grid_graph(20, 2);
  check_solver(graph, 1e-12, [&](const Values& b, Values& x) {
    Multigrid multigrid;
    multigrid.matrix() = graph;
    multigrid.coarsen(two_threads);
    multigrid.solve(b, Values(b.size(), 1), 0, x, two_threads);
  });
}

// As the slack does, when balls hardly touch.
void nodes_that_hang_on_one_hub_are_coarsened() {
  constexpr int hub = 3000;
  std::vector<GraphEdge> edges;
  for (int i = 0; i < hub; ++i) edges.push_back({i, hub, 1}), edges.push_back({i, i / 2, 0.01});
  Laplacian graph;
  graph.assign(hub + 1, edges, two_threads);
  Aggregates aggregates;
  aggregates.assign(graph, two_threads);
  BOOST_TEST_LT(aggregates.size(), 10);
  check_solver(graph, 1e-10, [&](const Values& b, Values& x) {
    Multigrid multigrid;
    multigrid.matrix() = graph;
    multigrid.coarsen(two_threads);
    multigrid.solve(b, Values(b.size(), 1), 1e-13, x, two_threads);
  });
}

void components_are_told_apart() {
  Laplacian graph;
  graph.assign(5, std::vector<GraphEdge>{{0, 1, 1}, {1, 4, 2}, {2, 3, 0}}, two_threads);
  BOOST_TEST((components_of(graph) == std::vector{1, 1, 2, 3, 1}));
  graph.weights[0] *= 2;
  BOOST_TEST(!graph.is_valid());
}

}  // namespace

int main() {
  for (const int side : {2, 7, 50, 150})  // from one dense factor to many levels and blocks
    for (const double orders : {0, 2}) all_solvers_agree(side, orders);
  a_weak_edge_keeps_its_digits();
  an_accuracy_out_of_reach_does_no_harm();
  nodes_that_hang_on_one_hub_are_coarsened();
  components_are_told_apart();
  return boost::report_errors();
}
