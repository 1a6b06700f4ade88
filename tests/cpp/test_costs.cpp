// Follows the recipe for a new cost in docs/architecture.md, and checks the bounds of every cost.
#include "costs/curved.h"
#include "costs/power.h"
#include "solve/solution.h"
#include "support.h"
#include "targets/mesh/mesh.h"

using namespace sdot;

namespace {

// Huber's cost in its smooth form, √(δ² + s) − δ: quadratic below δ, and linear above it.
class HuberCost final : public CurvedCost {
 public:
  explicit HuberCost(double delta, double unit = 1) : delta_(delta) { scale = unit, steepest = 1; }

  std::shared_ptr<const Cost> in_units_of(double length) const override {
    return std::make_shared<HuberCost>(delta_ / length, scale * length);
  }
  Jet at(double s) const override {
    const double root = std::sqrt(square(delta_) + s);
    return {s / (root + delta_), 0.5 / root};
  }
  Jet rise(double s, Jet at_s, double step) const override {
    const double after = std::sqrt(square(delta_) + s + step),
                 gain = step / (after + at_s.value + delta_);
    return {gain, -gain / after * at_s.slope};
  }
  double curvature(double s, Jet at_s) const override {
    return -0.5 * at_s.slope / (square(delta_) + s);
  }
  double third_derivative(double nearest, double) const override {
    return 1.2 / (square(delta_) + square(nearest));
  }

 private:
  const double delta_;
};

// On a flat target, that is the distance from points that are lifted by δ, less δ.
void huber_is_the_distance_from_above(int corners, Trim trim) {
  constexpr int size = 40;
  constexpr double delta = 0.2;
  MeshData flat{{}, {}, {}, up_to(6 * corners), 3, corners};
  for (const Vec2 x : random_points<2>(6 * corners))
    flat.vertices.insert(flat.vertices.end(), {3 * x.x, 3 * x.y, 0});
  const auto target = make_mesh(flat, two_threads);
  Values points, lifted, direction;
  for (const Vec2 z : random_points<2>(size)) {
    points.insert(points.end(), {2 * z.x, 2 * z.y, 0}),
        lifted.insert(lifted.end(), {2 * z.x, 2 * z.y, delta});
    direction.insert(direction.end(), {random_share(), random_share(), 0});
  }
  const auto solved = [&](const Cost& cost, const Values& rows) {
    const auto solution = solve(target, cost, {rows.data(), size, 3, 3},
                                SolveOptions{{1e-10, true}, 1000, trim}, {}, two_threads);
    BOOST_TEST(solution->report.status == Status::converged);
    Values product(rows.size());
    solution->hessian_product({direction.data(), size, 3, 3}, product.data(), {}, two_threads);
    return std::pair{solution, product};
  };
  const auto [huber, product] = solved(HuberCost(delta), points);
  const auto [distance, expected] = solved(*power_cost(1), lifted);
  TEST_CLOSE(huber->value, distance->value - delta, 1e-8);
  for (int k = 0; k < count(points); ++k) {
    if (k % 3 == 2) continue;
    TEST_CLOSE(size * huber->gradient[k], size * distance->gradient[k], 1e-5);
    TEST_CLOSE(size * product[k], size * expected[k], 1e-3);
  }
}

void culling_keeps_each_owner(const Cost& cost, double spread, double size_of_cloud) {
  auto sites = random_sites<3>(300, spread);
  for (Site3& site : sites) site.position = size_of_cloud * site.position;
  const auto places = random_points<3>(1500);
  const std::vector<int> owners = owners_of(cost, sites, places, two_threads);
  for (int k = 0; k < count(places); ++k) {
    const auto power_of = [&](const Site3& site) {
      return cost.at(norm2(places[k] - site.position)).value - site.weight.high;
    };
    double least = infinity;
    for (const Site3& site : sites) least = std::min(least, power_of(site));
    TEST_CLOSE(power_of(sites[owners[k]]), least, 1e-14);
  }
}

}  // namespace

int main() {
  for (const bool is_wide : {true, false}) {
    uses_avx512 = is_wide;
    for (const int corners : {2, 3})
      for (const Trim trim : {Trim{}, Trim{0.2, 0.3}})
        huber_is_the_distance_from_above(corners, trim);
    for (const auto& cost :
         {power_cost(1), power_cost(1.5), power_cost(4), HuberCost(0.1).in_units_of(1)})
      for (const double spread : {0.0, 0.01, 0.3})
        for (const double size_of_cloud : {1.0, 0.01})
          culling_keeps_each_owner(*cost, spread * size_of_cloud, size_of_cloud);
  }
  return boost::report_errors();
}
