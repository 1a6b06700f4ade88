#include "solve/transport.h"

#include <stdexcept>

#include "base/kd_tree.h"
#include "base/order.h"

namespace sdot {

template <int D>
Transport<D>::Transport(const Target<D>& onto, Variables variables,
                        std::optional<SolveOptions> options, const Start& start, ThreadPool& pool)
    : onto_(onto),
      frame_(onto.frame),
      cost_(onto.cost.get()),
      scale_(cost_ ? cost_->scale : square(frame_.unit)),
      optimal_(options),
      points_(variables.points) {
  const Box<D>& box = frame_.box;
  // A constant in the potentials changes no cell and no value, but would use up their digits.
  Values given(points());
  for (int i = 0; i < points(); ++i) given[i] = variables.potential(i);
  const double ground = quantile(given, 0.5);
  for (int i = 0; i < points(); ++i) {
    const Vec<D> point = frame_.to_box(variables.position<D>(i));
    points_[i] = box.wrap(point);
    if (box.wraps()) unwrap_.push_back(point - points_[i]);
    given[i] = optimal_ ? variables.mass(i) : (given[i] - ground) / square(frame_.unit);
  }
  if (optimal_) {
    if (options->trim.target && !onto.takes_balls)
      throw std::invalid_argument(
          "trim_target is not available for volumes, tetrahedra or periodic images; trim_points "
          "is");
    if (options->trim.any() && cost_)
      throw std::invalid_argument("trim_points and trim_target are only available for p = 2");
    cloud_ = cloud_to_transport(onto, options->trim, points_, given, pool);
    if (cost_ && !std::isnormal(scale_ * cost_->at(4 * square(1 + cloud_.reach)).value))
      throw std::invalid_argument(
          "these distances to the power p do not fit in float64; rescale them, or lower p");
    Problem<D> problem{onto, cloud_, *options, report, pool};
    if (const double allowed = options->value_tolerance; allowed > 0)
      problem.excess = [&, allowed](const Solved<D>& solved) {
        return excess_of(solved, allowed, pool);
      };
    optimise(problem, variables, start);
  } else {
    cloud_ = cloud_with_weights(box, points_, given, pool);
    solved_.cells = onto.fixed_cells(cloud_, pool);
    solved_.integrals = solved_.cells->integrate(pool);
    report.diagrams = 1;
    evaluate(variables, ground, {}, pool);
  }
  solved_.cells->shrink();
  certify(options ? options->mass_error : infinity);
}

template <int D>
void Transport<D>::optimise(const Problem<D>& problem, Variables variables, const Start& start) {
  const auto adopt = [&](Solved<D> solved) {
    solved_ = std::move(solved);
    if (!report.stopped_early) decrement_.reset(), value_error_.reset();
    std::copy_n(solved_.cells->sites(), cloud_.size(), cloud_.sites.begin());
    if (decrement_ && !cloud_.trim.any()) cloud_.step = decrement_->rises;
    bound_ = upper_bound_of(weights_of(cloud_.sites.data(), cloud_.size()), cloud_.trim);
    return evaluate(variables, 0, problem.options.tolerance, problem.pool);
  };
  std::optional<Solved<D>> warm;
  const auto* earlier = dynamic_cast<const Transport*>(start.solution);
  if (earlier && earlier->optimal_ && earlier->points() == points() && !earlier->cost_ == !cost_)
    warm = attempt(
        [&] {
          return problem.solve_warm(earlier->cloud_, earlier->solved_, earlier->report.cut_short());
        },
        report.dropped_warm_start);
  else if (!start.stored.sites.empty())
    warm = attempt([&] { return problem.solve_stored(start.stored, points()); },
                   report.dropped_warm_start);
  report.warm = warm.has_value();
  const bool is_accurate = adopt(warm ? std::move(*warm) : problem.solve_cold());

  // Across a gap in the target, weights can be far larger than a tiny value, and then multiply the
  // rounding in the masses. But so good a fit also has small weights, near those of Voronoi cells.
  if (!is_accurate && !report.stopped_early && !cost_ && !cloud_.trim.target &&
      report.status == Status::converged) {
    const double mass_error = report.mass_error;
    bool has_failed = false;
    auto solved = attempt([&] { return problem.solve_from_zero(); }, has_failed);
    if (solved && report.status == Status::converged)
      adopt(std::move(*solved));
    else
      report.status = Status::converged, report.mass_error = mass_error;
  }
  if (cloud_.too_wide && report.status == Status::converged) report.status = Status::too_wide;
}

template <int D>
std::vector<Values> Transport<D>::outlines(ThreadPool& pool) const {
  const auto of_sites = solved_.cells->outlines(pool);
  std::vector<Values> rows(points());
  for (int k = 0; k < cloud_.size(); ++k) {
    const int i = cloud_.sources[k];
    for (const Vec<D> corner : of_sites[k])
      for (int axis = 0; axis < target->dimension; ++axis)
        rows[i].push_back(by_point(i, corner)[axis]);
  }
  return rows;
}

template <int D>
void Transport<D>::assign(Variables places, std::int64_t* owners, ThreadPool& pool) const {
  const Box<D>& box = frame_.box;
  std::vector<Vec<D>> inside(places.points);
  pool.for_each(places.points, [&](int k) {
    Vec<D>& x = inside[k] = box.wrap(frame_.to_box(places.position<D>(k)));
    for (int axis = 0; axis < D; ++axis)
      if (!box.periodic[axis]) x[axis] = std::clamp(x[axis], box.low[axis], box.high()[axis]);
  });
  const std::vector<int> found = solved_.cells->owners(inside, pool);
  for (int k = 0; k < places.points; ++k) {
    const Site<D>& site = cloud_.sites[found[k]];
    const bool left_out = cloud_.trim.target && norm2(inside[k] - site.position) > site.weight.high;
    owners[k] = left_out ? -1 : cloud_.sources[found[k]];
  }
}

// More mass in one place is less in all the others, through the normalisation: hence the mean.
template <int D>
void Transport<D>::target_gradient(double* in_target, ThreadPool& pool) const {
  const Trim trim = cloud_.trim;
  Potential<D> phi{permuted(points_, cloud_.sources), {}, trim.target ? -mean_power_ : 0};
  for (int k = 0; k < cloud_.size(); ++k) {
    const int i = cloud_.sources[k];
    const double weight =
        trim.any() ? square(frame_.unit) * potential_of(cloud_.sites[k]) : potentials[i];
    phi.levels.push_back(weight + (trim.target ? 0 : mean_power_));
  }
  solved_.cells->differentiate(phi, in_target, pool);
  for (std::size_t p = 0; p < target->parameters && trim.target; ++p)
    in_target[p] /= 1 - trim.target;
}

std::shared_ptr<const Solution> solve(std::shared_ptr<const AnyTarget> target, Variables variables,
                                      std::optional<SolveOptions> options, const Start& start,
                                      ThreadPool& pool) {
  const auto began = std::chrono::steady_clock::now();
  std::shared_ptr<Solution> solution;
  if (const auto* planar = dynamic_cast<const Target<2>*>(target.get()))
    solution = std::make_shared<Transport<2>>(*planar, variables, options, start, pool);
  else
    solution = std::make_shared<Transport<3>>(dynamic_cast<const Target<3>&>(*target), variables,
                                              options, start, pool);
  target->last_seconds = solution->seconds =
      std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
  solution->target = std::move(target);
  return solution;
}

}  // namespace sdot
