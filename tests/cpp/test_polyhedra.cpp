// Cells that are clipped by their old neighbours, without a search, must come out the same.
#include "support.h"
#include "targets/solid/integrator.h"

using namespace sdot;

namespace {

// A cube of density one, which counts the cells that it is asked for.
struct Cube : Solid {
  Cube() { domain = {{-0.5, -0.5, -0.5}, {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}}}; }

  Interior integrate(const Cell& cell, int, Detail, FacetMeans*, FacetSums*) const override {
    ++clipped;
    Interior interior;
    interior.moments.mass = cell.volume;
    return interior;
  }
  double cost(const Cell&, Vec3) const override { return 0; }
  void differentiate(const StraightCells<3>&, const Polyhedra&, const Potential<3>&, Parts, double*,
                     ThreadPool&) const override {}
  std::unique_ptr<Elements<3>> elements_of(const StraightCells<3>&,
                                           const Polyhedra&) const override {
    return {};
  }

  mutable std::atomic<int> clipped{0};
};

// Returns how many cells were clipped after the step, over how many there are.
double a_step_gives_the_cells_of_a_search(const std::vector<Site3>& sites, double step,
                                          bool periodic = false) {
  const Cube cube;
  const Box<3> box{cube.domain.corner, {1, 1, 1}, {periodic, periodic, periodic}};
  Polyhedra diagram(cube.domain, box, sites, false);
  DiagramIntegrator<double> integrator(cube, diagram, two_threads);
  integrator.clip_all();
  for (Site3& site : diagram.sites) site.weight.high += step * random_share();
  cube.clipped = 0;
  integrator.clip_all();

  Polyhedra searched(cube.domain, box, diagram.sites, false);
  searched.refit(two_threads);
  Cell cell;
  for (int i = 0; i < count(sites); ++i) {
    searched.clip(i, cell);
    TEST_CLOSE(integrator.volumes[i], cell.volume, 1e-15);
  }
  return double(cube.clipped) / count(sites);
}

}  // namespace

int main() {
  const std::vector<Site3> grid = grid_sites(8);
  for (const double step : {0.0, 1e-14, 1e-9, 1e-6, 1e-4, 1e-2})
    for (const auto& sites : {grid, random_sites<3>(1000, 0), random_sites<3>(1000, 0.02)})
      for (const bool periodic : {false, true})
        a_step_gives_the_cells_of_a_search(sites, step, periodic);

  // Some cells missed a neighbour, and only those were clipped again.
  const double share = a_step_gives_the_cells_of_a_search(random_sites<3>(4000, 0), 3e-6);
  BOOST_TEST_GT(share, 1);
  BOOST_TEST_LT(share, 1.2);
  return boost::report_errors();
}
