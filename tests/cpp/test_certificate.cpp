// A solve must notice when its target goes wrong. The target here is a flat square with a fault.
#include <functional>

#include "costs/quadratic.h"
#include "solve/dual.h"
#include "solve/solution.h"
#include "support.h"
#include "targets/image/image.h"

using namespace sdot;

namespace {

using Fault = std::function<void(std::vector<Moments<2>>&)>;

// Its final integrals have the fault, while the masses that Newton's method sees are right.
struct FaultyCells final : LaguerreCells<2> {
  FaultyCells(Cells<2> right, Fault wrong) : sound(std::move(right)), fault(std::move(wrong)) {}

  Integrals<2> integrate(ThreadPool& pool) override {
    Integrals<2> integrals = sound->integrate(pool);
    fault(integrals.cells);
    return integrals;
  }
  const Site2* sites() const override { return sound->sites(); }
  std::unique_ptr<MassMap> mass_map(ThreadPool& pool) override { return sound->mass_map(pool); }
  std::vector<int> owners(const std::vector<Vec2>& places, ThreadPool& pool) const override {
    return sound->owners(places, pool);
  }
  std::vector<std::vector<Vec2>> outlines(ThreadPool& pool) const override {
    return sound->outlines(pool);
  }
  Vec2 try_site(Site2& site, const RootFinder& finder, int& near_site) const override {
    return sound->try_site(site, finder, near_site);
  }
  CellCosts<2> costs(const Target<2>& target, const Cloud<2>& cloud, const Integrals<2>& integrals,
                     double accuracy, ThreadPool& pool) const override {
    return sound->costs(target, cloud, integrals, accuracy, pool);
  }
  std::unique_ptr<Curvature<2>> curvature(const Integrals<2>& integrals, std::vector<Vec2> centres,
                                          ThreadPool& pool) const override {
    return sound->curvature(integrals, std::move(centres), pool);
  }
  void differentiate(const Potential<2>& phi, Parts parts, double* gradient,
                     ThreadPool& pool) const override {
    sound->differentiate(phi, parts, gradient, pool);
  }
  std::unique_ptr<Elements<2>> elements() const override { return sound->elements(); }

  Cells<2> sound;
  Fault fault;
};

// It also finds no diagram for any warm start.
struct FaultySquare final : Target<2> {
  explicit FaultySquare(Fault wrong) : fault(std::move(wrong)) {
    frame = sound.frame, second_moment = sound.second_moment;
    dimension = support_dimension = 2;
  }

  const Target<3>* as_surface() const override { return nullptr; }
  Cells<2> cells(std::vector<Site2> sites, const Cloud<2>& cloud, ThreadPool& pool) const override {
    return std::make_unique<FaultyCells>(sound.cells(std::move(sites), cloud, pool), fault);
  }
  Cells<2> fixed_cells(Cloud<2>& cloud, ThreadPool& pool) const override {
    return std::make_unique<FaultyCells>(sound.fixed_cells(cloud, pool), fault);
  }
  Cells<2> refined_cells(const Solved<2>&, std::vector<Site2>, const std::vector<int>&,
                         const Cloud<2>&, ThreadPool&) const override {
    throw std::logic_error("four points need only one level");
  }
  Cells<2> moved_cells(const LaguerreCells<2>*, const std::vector<int>&, std::vector<Site2>,
                       const Cloud<2>&, ThreadPool&) const override {
    throw NoDiagram();
  }

  const double pixel = 1;
  const Image sound{&pixel, 1, 1, {0, 1, 0, 1}, false, {}, two_threads};
  Fault fault;
};

const SolveOptions optimal{{1e-12, true}, 100};

std::shared_ptr<const Solution> solve_with(Fault fault, std::optional<SolveOptions> options,
                                           const Solution* earlier = nullptr) {
  constexpr double points[] = {0.1, 0.2, 0.7, 0.3, 0.4, 0.9, 0.8, 0.6};
  return solve(std::make_shared<FaultySquare>(std::move(fault)), QuadraticCost(), {points, 4, 2, 2},
               options, {earlier, {}}, two_threads);
}

void no_fault(std::vector<Moments<2>>&) {}

void a_sound_target_passes() {
  for (const auto& options : {std::optional(optimal), {}}) {
    const Report report = solve_with(no_fault, options)->report;
    BOOST_TEST(report.status == Status::converged);
    BOOST_TEST_LE(report.mass_error, 1e-12);
  }
}

void the_error_is_that_of_the_final_integrals() {
  const auto shift = [](auto& cells) { cells[0].mass += 1e-6, cells[1].mass -= 1e-6; };
  const Report report = solve_with(shift, optimal)->report;
  BOOST_TEST(report.status != Status::converged);
  TEST_CLOSE(report.mass_error, 4e-6, 1e-11);
}

// Neither a loose tolerance nor fixed weights excuse it.
void lost_mass_is_noticed() {
  for (const auto& options : {std::optional(SolveOptions{{0.1, false}, 100}), {}}) {
    const Report report = solve_with([](auto& cells) { cells[2].mass -= 1e-7; }, options)->report;
    BOOST_TEST(report.status == Status::lost_mass);
    BOOST_TEST_GE(report.mass_error, 0.99e-7);
  }
}

void a_nan_is_noticed_in_any_cell() {
  const double nan = std::nan("");
  for (const auto& options : {std::optional(optimal), {}})
    for (int k = 0; k < 4; ++k)
      for (const Fault& fault : {Fault([=](auto& cells) { cells[k].mass = nan; }),
                                 Fault([=](auto& cells) { cells[k].first.y = nan; })})
        BOOST_TEST(solve_with(fault, options)->report.status == Status::not_finite);
  const Errors small{1e-20, 1e-20, 1e-20, 1e-20}, lost{nan, nan, nan, nan};
  BOOST_TEST(std::isnan((small + lost).relative) && std::isnan((lost + small).relative));
}

void a_warm_start_without_a_diagram_is_dropped() {
  const auto cold = solve_with(no_fault, optimal), again = solve_with(no_fault, optimal, &*cold);
  BOOST_TEST(again->report.status == Status::converged);
  BOOST_TEST(again->report.dropped_warm_start && !again->report.warm);
  BOOST_TEST_EQ(again->value, cold->value);
}

}  // namespace

int main() {
  a_sound_target_passes();
  the_error_is_that_of_the_final_integrals();
  lost_mass_is_noticed();
  a_nan_is_noticed_in_any_cell();
  a_warm_start_without_a_diagram_is_dropped();
  return boost::report_errors();
}
