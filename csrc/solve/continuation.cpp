// A cold solve, by continuation: solve an easier problem, predict weights for a harder one, and
// correct them by Newton's method. The problem is made easier in three ways, which are undone in
// this order:
//
// 1. It is smoothed (smoothed_start.cpp). Where that is not to be had, it has fewer sites, on a
//    coarser target (levels.h).
// 2. The sites are perturbed, if they tie (perturbation_path.h).
// 3. Tiny masses are raised to a floor, since a step that suits large cells would crush them. This
//    comes last, when the large cells have no more need to move.
#include "solve/levels.h"
#include "solve/perturbation_path.h"

namespace sdot {
namespace {

// For a problem that only provides the next one's start. New sites upset the masses by as much.
constexpr Tolerance rough{1, true};
constexpr int stage_iterations = 100;  // by then the next problem is as well started as it will be
// The pixels or voxels for each cell that a coarser target should still have. With fewer,
// the next level would start further off.
constexpr double elements_per_cell = 8;

// The floor on masses starts at this share of their mean, and falls tenfold in each stage.
constexpr double first_floor = 0.01, floor_decay = 0.1;

// A start on the perturbation path that needs more raises per site is rejected, and a shorter move
// is tried. Newton's method could take minutes to recover from it.
constexpr Budget predicted_budget{1};
// Past this, the blur was too wide for some of the sites, and the exact levels are the quicker.
// They never are for a cost with a bounded slope, whose cells may be thin rays.
constexpr Budget smoothed_budget{1, 0.3};

// Equal weights. If cells keep to balls, the nearest site's covers the box.
template <int D>
void equalise(const Box<D>& box, const Terms& terms, std::vector<Site<D>>& sites) {
  double radius = infinity;
  for (const Site<D>& site : sites)
    radius = std::min(radius, norm(site.position - (box.low + box.size / 2)) + norm(box.size) / 2);
  const Weight covering{terms.cost->at(square(radius)).value, 0};
  for (Site<D>& site : sites) site.weight = {covering - terms.constraint->free_part(covering), 0};
}

template <int D>
class Continuation {
 public:
  Continuation(const Problem<D>& problem, double perturbation)
      : problem_(problem),
        path_(problem, perturbation),
        cloud_(path_.cloud()),
        pool_(problem.pool),
        lightest_(*std::min_element(cloud_.masses.begin(), cloud_.masses.end())),
        floor_(first_floor / cloud_.size()) {}

  // Returns nothing once the error has not halved in `steps` steps.
  std::optional<Solved<D>> run(std::optional<int> steps = {}) {
    levels_ = {{{}, floored_masses(), {}}};
    std::vector<Site<D>> sites = problem_.smoothed(cloud_.sites, levels_[0].masses);
    is_smoothed_ = !sites.empty();
    return run_from(
        is_smoothed_ ? problem_.target.cells(std::move(sites), cloud_, pool_) : coarsest_start(),
        steps);
  }

  // Goes on with all sites and their true masses.
  std::optional<Solved<D>> resume(const Cloud<D>& earlier, const Integrals<D>& integrals,
                                  const std::vector<int>& now) {
    const Problem<D> moved{problem_.target, cloud_, problem_.options, problem_.report, pool_};
    std::vector<Site<D>> sites = moved.predict(earlier, integrals, now, false);
    if (sites.empty()) return {};
    floor_ = 0, levels_ = {{{}, cloud_.masses, {}}};
    return run_from(problem_.target.cells(std::move(sites), cloud_, pool_), {});
  }

 private:
  std::optional<Solved<D>> run_from(Cells<D> start, std::optional<int> steps) {
    Report& report = problem_.report;
    while (true) {
      report.perturbation = path_.size();
      const bool is_whole = count(levels_) == 1 && floor_ <= lightest_;
      const bool is_last = is_whole && path_.is_at_end();
      Effort effort = problem_.effort(is_last ? problem_.options.max_iterations : stage_iterations);
      if (steps) effort.patience = *steps;
      const bool may_reject = is_predicted_ && path_.may_shorten_move();
      if (may_reject) effort.start_budget = predicted_budget;
      if (is_smoothed_)
        effort.start_budget = cloud_.cost->steepest < infinity ? ample_budget : smoothed_budget;
      Tolerance tolerance = count(levels_) == 1 && !path_.is_at_end() ? path_.tolerance() : rough;
      if (is_last) tolerance = problem_.options.tolerance;
      diagrams_before_ = report.diagrams;
      auto solved = problem_.correct(std::move(start), levels_.back().masses, tolerance, effort,
                                     std::exchange(bound_, {infinity, 0}),
                                     is_last || (is_whole && path_.suits_value_tolerance()));
      if (std::exchange(is_smoothed_, false) && !solved) {
        report.fell_back = true;
        start = coarsest_start();
        continue;
      }
      if (!solved && !may_reject) throw NoDiagram();
      if (!solved) {
        path_.shorten_move();
        start = predicted_start();
        continue;
      }
      if (problem_.is_out_of_steps()) {
        // The other levels still run, without steps, so that every point gets a cell.
        if (is_whole && !is_last && !report.stopped_early) report.status = Status::iterations;
        if (is_whole) return solved;
      } else if (steps &&
                 (report.status == Status::iterations || report.status == Status::stalled)) {
        return {};
      }
      if (is_last || report.stopped_early) return solved;
      solved_ = std::move(*solved);
      start = next_start();
    }
  }

  Cells<D> coarsest_start() {
    levels_ = levels_of<D>({cloud_.sites, floored_masses(), {}}, cluster_size,
                           Cluster::at_nearest_member, pool_);
    equalise(problem_.target.frame.box, cloud_, levels_.back().sites);
    return level_target().cells(levels_.back().sites, cloud_, pool_);
  }

  Cells<D> next_start() {
    is_predicted_ = false;
    if (count(levels_) > 1) {
      const Solved<D> solved = std::move(solved_);
      const std::vector<int> kept = std::move(levels_.back().kept);
      levels_.pop_back();
      bound_ = cloud_.constraint->bound_of(weights_of(solved.cells->sites(), count(kept)));
      return level_target().refined_cells(solved, std::move(levels_.back().sites), kept, cloud_,
                                          pool_);
    }
    if (floor_ > lightest_ && (path_.is_at_end() || problem_.is_out_of_steps())) {
      floor_ *= floor_decay;
      levels_.back().masses = floored_masses();
      return std::exchange(solved_, {}).cells;
    }
    path_.advance(solved_, problem_.report.diagrams - diagrams_before_);
    return predicted_start();
  }

  Cells<D> predicted_start() {
    is_predicted_ = true;
    return problem_.target.cells(path_.predict(solved_, levels_.back().masses), cloud_, pool_);
  }

  const Target<D>& level_target() const {
    const double needed = elements_per_cell * count(levels_.back().sites);
    const Target<D>* target = &problem_.target;
    while (count(levels_) > 1 && target->elements >= target->coarsening * needed)
      target = &target->coarser(pool_);
    return *target;
  }

  Values floored_masses() const {
    Values masses = cloud_.masses;
    if (floor_ <= lightest_) return masses;
    Sum total;
    for (double& mass : masses) total += mass = std::max(mass, floor_);
    for (double& mass : masses) mass /= total;
    return masses;
  }

  const Problem<D>& problem_;
  PerturbationPath<D> path_;
  const Cloud<D>& cloud_;  // as far as the path has come
  ThreadPool& pool_;
  const double lightest_;
  double floor_;
  bool is_smoothed_ = false;      // whether the present start comes from the smoothed problem
  bool is_predicted_ = false;     // or from the path
  int diagrams_before_ = 0;       // the last problem began
  std::vector<Level<D>> levels_;  // from the finest to the present one
  Solved<D> solved_;              // the last problem
  Weight bound_{infinity, 0};     // on the weights of the next
};

}  // namespace

template <int D>
Solved<D> Problem<D>::solve_cold() const {
  if (!cloud.line.empty())
    if (auto solved = attempt([&] { return solve_on_line(); }, report.fell_back))
      return std::move(*solved);
  if (cloud.perturbations.empty()) return *Continuation(*this, 0).run();
  // A tolerance on the value is often met before any tie matters.
  if (!cloud.cost->is_quadratic || (excess && !cloud.repeats) || !has_aligned_sites(*this)) {
    const int steps = cloud.constraint->patience;
    if (auto solved = attempt([&] { return Continuation(*this, 0).run(steps); }, report.fell_back))
      return std::move(*solved);
  }
  return *Continuation(*this, first_perturbation).run();
}

template <int D>
std::optional<Solved<D>> Problem<D>::resume_path(const Cloud<D>& earlier,
                                                 const Integrals<D>& integrals,
                                                 const std::vector<int>& now,
                                                 double perturbation) const {
  return Continuation(*this, perturbation).resume(earlier, integrals, now);
}

template std::optional<Solved<2>> Problem<2>::resume_path(const Cloud<2>&, const Integrals<2>&,
                                                          const std::vector<int>&, double) const;
template std::optional<Solved<3>> Problem<3>::resume_path(const Cloud<3>&, const Integrals<3>&,
                                                          const std::vector<int>&, double) const;
template Solved<2> Problem<2>::solve_cold() const;
template Solved<3> Problem<3>::solve_cold() const;

}  // namespace sdot
