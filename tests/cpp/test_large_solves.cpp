// A solve with many sites saves memory, which must not change its results.
#include "costs/quadratic.h"
#include "solve/solution.h"
#include "support.h"
#include "targets/volume/volume.h"

using namespace sdot;

namespace {

void results_are_the_same(bool periodic, Trim trim, int size) {
  Values voxels(8), rows;
  for (double& value : voxels) value = trim.target ? 1 : 0.2 + random_share();
  for (const Vec3 x : random_points<3>(size)) rows.insert(rows.end(), {x.x, x.y, x.z});
  const auto volume =
      std::make_shared<Volume>(voxels.data(), Patch{2, 2, 2}, Vec3{-0.25, -0.25, -0.25},
                               std::array<Vec3, 3>{{{0.5, 0, 0}, {0, 0.5, 0}, {0, 0, 0.5}}}, true,
                               std::array{periodic, periodic, false}, two_threads);
  SolveOptions options{{1e-10, false}, 100};
  options.trim = trim;
  const auto results = [&](int threshold) {
    many_sites = threshold;
    const Variables points{rows.data(), size, 3, 3};
    const auto solution = solve(volume, QuadraticCost(), points, options, {}, two_threads);
    BOOST_TEST(solution->report.status == Status::converged);
    Values found(rows.size());
    solution->hessian_product(points, found.data(), {}, two_threads);
    found.insert(found.end(), solution->gradient.begin(), solution->gradient.end());
    return found;
  };
  const Values usual = results(size), sparing = results(size / 2);
  for (int k = 0; k < count(usual); ++k) TEST_CLOSE(sparing[k], usual[k], 1e-8 / size);
}

}  // namespace

int main() {
  results_are_the_same(false, {}, 4000), results_are_the_same(true, {}, 900);
  results_are_the_same(true, {0, 0.5}, 900);
  return boost::report_errors();
}
