// Partial transport. To trim points, the weights have an upper bound. To trim the target, each cell
// keeps to a ball. See active_set.h for both.
#include <stdexcept>

#include "solve/constraint.h"
#include "solve/options.h"

namespace sdot {
namespace {

// The cloud cannot be rescaled, so its weights grow with the cost at its distance.
constexpr double farthest_sender = 1e6;
// Outliers that send nothing are left in place up to this many times the distance of those that do.
constexpr double outlier_reach = 16;
// A cell may have no facet at all. This keeps the graph connected, and is too weak to change the
// step for any other cell. A weaker one would magnify the rounding in the masses.
constexpr double least_coupling = 1e-6;
constexpr double prediction_accuracy = 0.002;  // relative; less would let the active set flicker

ActiveSetStep step_of(const Linearisation& at, const std::vector<Weight>& weights,
                      const Values& units, Trim trim, double damping, double accuracy,
                      ThreadPool& pool) {
  const Weight bound = upper_bound_of(weights, trim);
  Values depths(weights.size()), boundaries = at.boundaries;
  for (int i = 0; i < count(weights); ++i) {
    depths[i] = bound - weights[i];
    boundaries[i] += least_coupling * units[i] / std::max(weights[i].high, square(epsilon));
  }
  Laplacian matrix;
  matrix.assign(count(weights), at.facets, pool);
  ActiveSetStep step;
  step.solve(matrix, {at.due, at.held, depths, boundaries, units, 1 - trim.target}, trim, damping,
             accuracy, pool);
  return step;
}

class PartialTransport final : public Constraint {
 public:
  explicit PartialTransport(Trim shares) { trim = shares, patience = trim.points ? 40 : 20; }

  double reach(const Values& distances, const Values& masses) const override {
    std::vector<std::pair<double, double>> outermost;
    for (int i = 0; i < count(masses); ++i)
      if (distances[i] > 1 && masses[i] >= negligible_mass)
        outermost.emplace_back(distances[i], masses[i]);
    std::sort(outermost.begin(), outermost.end());
    for (Sum spare{trim.points + 4 * epsilon};
         !outermost.empty() && (spare += -outermost.back().second) >= 0;)
      outermost.pop_back();
    const double needed = outermost.empty() ? 1 : outermost.back().first;
    if (needed > farthest_sender)
      throw std::invalid_argument(
          "with trimming, points over 1e6 times the target's size away cannot send mass in "
          "float64; leave those out, or raise trim_points to cover them");
    return outlier_reach * needed;
  }

  // The farther a point, the coarser the steps in which its ball can grow.
  double coarseness(double distance) const override {
    return trim.target ? std::max(1.0, 10 * distance) : 1;
  }

  std::unique_ptr<DualProblem> dual_problem(MassMap& map, std::vector<Weight> weights,
                                            Values masses, Report& report,
                                            ThreadPool& pool) const override {
    return partial_problem(map, std::move(weights), std::move(masses), trim, report, pool);
  }
  Weight bound_of(const std::vector<Weight>& weights) const override {
    return upper_bound_of(weights, trim);
  }
  Weight free_part(Weight constant) const override { return trim.target ? Weight{} : constant; }
  bool covers(double power) const override { return !trim.target || power <= 0; }

  // Damping would take up flow that then costs nothing, above all beside equal points.
  ActiveSetStep newton_step(Linearisation at, const std::vector<Weight>& weights, double accuracy,
                            ThreadPool& pool) const override {
    return step_of(at, weights, at.due, trim, 0, accuracy, pool);
  }

  // After a long move the bound says little. All cells then keep their masses.
  void predict(Linearisation at, const Move& move, std::vector<Weight>& weights,
               ThreadPool& pool) const override {
    const Trim kept{move.is_long ? 0 : trim.points, trim.target};
    const Values masses = at.due;
    if (kept.points != trim.points) at.due = at.held;
    for (int i = 0; i < count(weights); ++i) at.held[i] += move.gains[i];
    for (int i = 1; i < count(weights); ++i)
      at.facets.push_back({i - 1, i, least_coupling * masses[i] / (move.spacings[i] + epsilon)});
    step_of(at, weights, masses, kept, coupling_of_pieces, prediction_accuracy, pool)
        .apply(std::vector(weights), upper_bound_of(weights, kept), 1, weights);
  }

  Weight ground(Weight bound) const override { return trim.target ? Weight{} : bound; }

  // With both kinds of trimming, the bound is the price of what the points together do not send.
  DualTerms dual_terms(const Values& potentials, const Values& due, const Values& held,
                       double bound) const override {
    Sum unsent{1}, sum;
    double size = 0;
    for (int i = 0; i < count(due); ++i) {
      sum += potentials[i] * (due[i] - held[i]), unsent += -due[i];
      size += std::abs(potentials[i]) * due[i];
    }
    if (trim.points && trim.target) sum += bound * unsent, size += bound;
    return {sum, size};
  }
  // What balls cover is solved for, and held against the tolerance.
  double unseen(double lack) const override { return trim.target ? 0 : lack; }
  double outside(double mean_power) const override { return trim.target ? -mean_power : 0; }

  // A component is centred on the slack if it has that, and else on the active sites.
  WeightGraph graph(const std::vector<char>& active, const Values& masses) const override {
    constexpr double dominant = 1e20;  // beside it, other masses are less than rounding
    WeightGraph made{{active, has_balls()}, {}};
    made.anchors.assign(made.size, square(dominant));
    for (int i = 0; i < count(masses); ++i)
      made.anchors[made.nodes[i]] = active[i] ? dominant : masses[i];
    return made;
  }
  // The active sites give up what the free ones gain.
  Values demands(const WeightGraph& graph, const Values& gains) const override {
    Values found(graph.size);
    for (int i = 0; i < count(gains); ++i) {
      found[graph.nodes[i]] += gains[i];
      if (graph.bound >= 0) found[graph.bound] -= gains[i];
    }
    return found;
  }
  double lift(const WeightGraph& graph, const Values& rises) const override {
    return graph.bound >= 0 ? rises[graph.bound] : 0;
  }
};

}  // namespace

std::shared_ptr<const Constraint> Constraint::partial(Trim trim) {
  return std::make_shared<PartialTransport>(trim);
}

}  // namespace sdot
