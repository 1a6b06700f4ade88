#include "solve/transport.h"

#include <stdexcept>

#include "base/kd_tree.h"
#include "base/order.h"

namespace sdot {

namespace {

Terms terms_of(const Cost& cost, double unit, const std::optional<SolveOptions>& options) {
  const Trim trim = options ? options->trim : Trim{};
  return {cost.in_units_of(unit),
          trim.points || trim.target ? Constraint::partial(trim) : Constraint::full(),
          options ? options->loosest() : 0};
}

}  // namespace

template <int D>
Transport<D>::Transport(const Target<D>& onto, const Cost& cost, Variables variables,
                        std::optional<SolveOptions> options, const Start& start, ThreadPool& pool)
    : onto_(onto),
      optimal_(options),
      points_(variables.points),
      cloud_(terms_of(cost, frame().unit, options)) {
  const Box<D>& box = frame().box;
  // A constant in the potentials changes no cell and no value, but would use up their digits.
  const auto potential = [&](int i) { return variables.potential(i); };
  const double ground = optimal_ ? 0 : quantile(pool.map(points(), potential), 0.5);
  unwrap_.resize(box.wraps() * points());
  const Values given = pool.map(points(), [&](int i) {
    const Vec<D> point = frame().to_box(variables.position<D>(i));
    points_[i] = box.wrap(point);
    if (box.wraps()) unwrap_[i] = point - points_[i];
    return optimal_ ? variables.mass(i) : (potential(i) - ground) / scale();
  });
  if (optimal_) {
    if (constraint().has_balls() && !onto.takes_balls)
      throw std::invalid_argument("trim_target is not available for tetrahedra; trim_points is");
    cloud_ = cloud_to_transport(onto, cloud_, points_, given, pool);
    if (!std::isnormal(scale() * cloud_.cost->at(4 * square(1 + cloud_.reach)).value))
      throw std::invalid_argument(
          "these distances to the power p do not fit in float64; rescale them, or lower p");
    Problem<D> problem{onto, cloud_, *options, report, pool};
    if (const double allowed = options->value_tolerance; allowed > 0)
      problem.excess = [&, allowed](const Solved<D>& solved) {
        return excess_of(solved, allowed, pool);
      };
    optimise(problem, variables, start);
  } else {
    cloud_ = cloud_with_weights(box, cloud_, points_, given, pool);
    solved_.cells = onto.fixed_cells(cloud_, pool);
    solved_.integrals = solved_.cells->integrate(pool);
    report.diagrams = 1;
    evaluate(variables, ground, {}, pool);
  }
  solved_.cells->shrink(pool);
  if (points() > many_sites) return_freed_memory();
  certify(options ? options->mass_error : infinity);
}

template <int D>
void Transport<D>::optimise(const Problem<D>& problem, Variables variables, const Start& start) {
  const auto adopt = [&](Solved<D> solved) {
    solved_ = std::move(solved);
    if (!report.stopped_early) decrement_.reset(), value_error_.reset();
    std::copy_n(solved_.cells->sites(), cloud_.size(), cloud_.sites.begin());
    if (report.perturbation > 0) cloud_.break_ties(report.perturbation);
    if (decrement_) cloud_.step = decrement_->rises;
    bound_ = cloud_.bound_of(cloud_.sites.data());
    return evaluate(variables, 0, problem.options.tolerance, problem.pool);
  };
  std::optional<Solved<D>> warm;
  const auto* earlier = dynamic_cast<const Transport*>(start.solution);
  if (earlier && earlier->optimal_ && earlier->points() == points())
    warm = attempt(
        [&] {
          return problem.solve_warm(earlier->cloud_, earlier->solved_, earlier->report.cut_short());
        },
        report.dropped_warm_start);
  else if (!start.stored.sites.empty())
    warm = attempt([&] { return problem.solve_stored(start.stored, points()); },
                   report.dropped_warm_start);
  else if (start.potentials) {
    Values given(cloud_.size());
    for (int k = 0; k < cloud_.size(); ++k)
      given[k] = start.potentials[cloud_.sources[k]] / scale();
    warm = attempt([&] { return problem.solve_from(given); }, report.dropped_warm_start);
  }
  report.warm = warm.has_value();
  const bool is_accurate = adopt(warm ? std::move(*warm) : problem.solve_cold());

  // Across a gap in the target, weights can be far larger than a tiny value, and then multiply the
  // rounding in the masses. But so good a fit also has small weights, near those of Voronoi cells.
  if (!is_accurate && !report.stopped_early && !constraint().has_balls() &&
      report.status == Status::converged) {
    const double mass_error = report.mass_error;
    bool has_failed = false;
    auto solved =
        attempt([&] { return problem.solve_from(Values(cloud_.size()), false); }, has_failed);
    if (solved && report.status == Status::converged)
      adopt(std::move(*solved));
    else
      report.status = Status::converged, report.mass_error = mass_error;
  }
  if (cloud_.too_wide && report.status == Status::converged) report.status = Status::too_wide;
}

std::shared_ptr<const Solution> solve(std::shared_ptr<const AnyTarget> target, const Cost& cost,
                                      Variables variables, std::optional<SolveOptions> options,
                                      const Start& start, ThreadPool& pool) {
  const auto began = std::chrono::steady_clock::now();
  const AnyTarget* const onto = cost.is_quadratic ? target.get() : target->as_surface();
  if (!onto)
    throw std::invalid_argument("p other than 2 is not available for volumes or tetrahedra");
  std::shared_ptr<Solution> solution;
  if (const auto* planar = dynamic_cast<const Target<2>*>(onto))
    solution = std::make_shared<Transport<2>>(*planar, cost, variables, options, start, pool);
  else
    solution = std::make_shared<Transport<3>>(dynamic_cast<const Target<3>&>(*onto), cost,
                                              variables, options, start, pool);
  solution->seconds =
      std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
  const double usual = target->usual_seconds;
  target->usual_seconds = usual > 0 ? std::sqrt(usual * solution->seconds) : solution->seconds;
  solution->target = std::move(target);
  return solution;
}

}  // namespace sdot
