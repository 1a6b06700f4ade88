// The smoothed problem, against sums over all nodes and sites in double precision.
#include "costs/power.h"
#include "support.h"
#include "targets/smoothed/soft_cells.h"

using namespace sdot;

namespace {

// On a bent sheet.
std::vector<PointMass> random_parts(int size) {
  std::vector<PointMass> parts;
  for (const Vec2 u : random_points<2>(size))
    parts.push_back(PointMass::of({u.x, u.y, u.x * u.y}, 1.0 / size));
  return parts;
}

Moments<3> moments_of(const std::vector<PointMass>& parts) {
  Moments<3> sum;
  for (const PointMass& part : parts) sum += {part.mass, part.mass * part.at()};
  return sum;
}

void nodes_keep_the_mass_and_its_centre(int size, int count_of_nodes) {
  const auto parts = random_parts(size), nodes = merged(parts, count_of_nodes, two_threads);
  BOOST_TEST_EQ(count(nodes), count_of_nodes);
  for (const auto& level : {nodes, coarsened(nodes)}) {
    TEST_CLOSE(moments_of(level).mass, 1, 1e-5);
    TEST_CLOSE(norm(moments_of(level).first - moments_of(parts).first), 0, 1e-5);
  }
}

struct Dense {
  double power(const Site3& site, Vec3 x) const {
    return cost.at(norm2(x - site.position)).value - site.weight.high;
  }

  Values masses(const std::vector<Site3>& sites) const {
    Values found(sites.size()), shares(sites.size());
    for (const PointMass& node : nodes) {
      for (int i = 0; i < count(sites); ++i) shares[i] = power(sites[i], node.at());
      const double least = *std::min_element(shares.begin(), shares.end());
      double total = 0;
      for (double& share : shares) total += share = std::exp((least - share) / blur);
      for (int i = 0; i < count(sites); ++i) found[i] += node.mass * shares[i] / total;
    }
    return found;
  }

  const std::vector<PointMass>& nodes;
  const Cost& cost;
  double blur;
};

void soft_cells_match_the_dense_sums(const Cost& cost, double blur) {
  constexpr int size = 300;
  const auto nodes = merged(random_parts(9000), 1203, two_threads);
  const Quadrature quadrature(nodes, two_threads);
  std::vector<Site3> sites = random_sites<3>(size, blur);
  for (Site3& site : sites)
    site.position.z = site.position.x * site.position.y + site.position.z / 20;
  SoftCells cells(quadrature, cost, sites, Values(size, 1.0 / size), blur, {4, 0.5, 4, 4e-3, 32},
                  two_threads);
  const Dense dense{nodes, cost, blur};
  cells.measure();
  const Values masses = dense.masses(sites);
  for (int i = 0; i < size; ++i) TEST_CLOSE(size * cells.masses[i], size * masses[i], 0.05);

  // Links that are left out make the Jacobian a little too small.
  Laplacian matrix;
  Jacobian jacobian{matrix};
  cells.jacobian(jacobian);
  BOOST_TEST(matrix.is_valid());
  Values rises(size);
  std::vector<Site3> moved = sites;
  for (int i = 0; i < size; ++i) moved[i].weight += rises[i] = 1e-4 * blur * random_share();
  const Values after = dense.masses(moved);
  double misfit = 0, change = 0;
  for (int i = 0; i < size; ++i) {
    misfit += square(after[i] - masses[i] - matrix.row_times(i, rises));
    change += square(after[i] - masses[i]);
  }
  BOOST_TEST_LT(misfit, square(0.15) * change);

  std::vector<int> reached;
  for (const Vec3 place : random_points<3>(20)) {
    constexpr double wanted = 1e-3 / size;
    moved = sites;
    moved.push_back({place, cells.transform({place, {}}, wanted, *cost.bounds(), reached)});
    TEST_CLOSE(dense.masses(moved).back() / wanted, 1, 0.05);
  }
}

}  // namespace

int main() {
  for (const auto& [parts, nodes] : {std::pair{1, 4}, {3, 100}, {500, 1}, {20000, 4100}})
    nodes_keep_the_mass_and_its_centre(parts, nodes);
  for (const bool is_wide : {true, false}) {
    uses_avx512 = is_wide;
    soft_cells_match_the_dense_sums(*power_cost(2), 1e-3);
    soft_cells_match_the_dense_sums(*power_cost(1), 1e-2);
    soft_cells_match_the_dense_sums(*power_cost(3), 1e-4);
  }
  return boost::report_errors();
}
