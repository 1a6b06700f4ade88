#include "solution.h"

#include "inflate.h"
#include "start.h"

namespace sdot {

Solution::Solution(std::shared_ptr<const Density> density, Variables variables,
                   SolveOptions options, const Solution* earlier, Team& team)
    : density_(std::move(density)), columns_(variables.columns), optimal_(true) {
  take_points(variables);
  Values masses(points());
  for (int i = 0; i < points(); ++i) masses[i] = variables.mass(i);
  cloud_ = cloud_to_transport(*density_, points_, masses, team);
  std::optional<Tessellation> solved;
  if (earlier && earlier->optimal_ && earlier->points() == points())
    solved = solve_warm(*density_, cloud_, earlier->cloud_, earlier->integrals_.borders,
                        options.tolerance, options.max_iterations, report_, team);
  if (!solved)
    solved = solve_coarse_to_fine(*density_, cloud_, options.tolerance, options.max_iterations,
                                  report_, team);
  diagram_ = std::move(solved->diagram);
  integrals_ = std::move(solved->integrals);
  for (int k = 0; k < cloud_.size(); ++k) cloud_.sites[k] = diagram_->site(k);
  evaluate(variables, team);
}

Solution::Solution(std::shared_ptr<const Density> density, Variables variables, Team& team)
    : density_(std::move(density)), columns_(variables.columns), optimal_(false) {
  take_points(variables);
  Values weights(points());
  for (int i = 0; i < points(); ++i) weights[i] = variables.potential(i) / square(density_->unit());
  find_cells_of_given_weights(weights, team);
  integrals_ = integrate(*density_, *diagram_, team);
  evaluate(variables, team);
}

void Solution::take_points(Variables variables) {
  const Box& box = density_->box();
  points_.resize(variables.points);
  for (int i = 0; i < points(); ++i) {
    const Vec point = density_->to_box(variables.position(i));
    points_[i] = wrap(box, point);
    if (box.wraps()) unwrap_.push_back(point - points_[i]);
  }
}

void Solution::find_cells_of_given_weights(const Values& weights, Team& team) {
  cloud_ = cloud_with_weights(density_->box(), points_, weights, team);
  for (;;) {
    ++report_.diagrams;
    diagram_.emplace(density_->box(), cloud_.sites, cloud_.reach, false, team);
    if (!density_->box().wraps()) return;
    // CGAL saw one period. Sites that only copies from the next one hide must go as well.
    const std::vector<int> hidden = flip_to_regular(*diagram_, team);
    if (hidden.empty()) return;
    for (const int k : hidden) cloud_.sources[k] = -1;
    int kept = 0;
    for (int k = 0; k < cloud_.size(); ++k) {
      if (cloud_.sources[k] < 0) continue;
      cloud_.sites[kept] = cloud_.sites[k];
      cloud_.sources[kept++] = cloud_.sources[k];
    }
    cloud_.sites.resize(kept);
    cloud_.sources.resize(kept);
  }
}

void Solution::evaluate(Variables variables, Team& team) {
  const double unit = density_->unit();
  cell_masses_.assign(points(), 0);
  potentials_.resize(points());
  centres_ = points_;

  // Σ ∫ |x − z|² over the cells. The ∫ |x|² of all cells together is known, so none needs its own.
  long double cost = density_->second_moment();
  for (int k = 0; k < cloud_.size(); ++k) {
    const int i = cloud_.sources[k];
    const Moments& cell = integrals_.cells[k];
    const long double x = points_[i].x, y = points_[i].y;
    cost += cell.unfolded + x * (x * cell.mass - 2 * cell.first.x) +
            y * (y * cell.mass - 2 * cell.first.y);
    cell_masses_[i] = cell.mass;
    if (cell.mass > 0) centres_[i] = cell.first / cell.mass;
    potentials_[i] = cloud_.unfitted_weight(cloud_.sites[k]);
  }
  if (optimal_) {
    if (cloud_.size() < points()) place_massless_points(team);
    long double mean = 0;
    for (int i = 0; i < points(); ++i) mean += variables.mass(i) * potentials_[i];
    for (double& potential : potentials_)
      potential = square(unit) * static_cast<double>(potential - mean);
  } else {
    for (int i = 0; i < points(); ++i) potentials_[i] = variables.potential(i);
  }

  // With Σ w (m − M) added, the value errs by the square of the mass error only.
  cost *= square(unit);
  gradient_.resize(std::size_t(points()) * columns_);
  barycenters_.resize(points());
  for (int i = 0; i < points(); ++i) {
    const double mass = variables.mass(i), excess = mass - cell_masses_[i];
    cost += potentials_[i] * excess;
    barycenters_[i] = density_->from_box(unwrap_.empty() ? centres_[i] : centres_[i] + unwrap_[i]);
    const Vec pull =
        2 * (optimal_ ? mass : cell_masses_[i]) * unit * density_->flip(points_[i] - centres_[i]);
    const double row[] = {pull.x, pull.y, potentials_[i], excess};
    std::copy_n(row, columns_, &gradient_[std::size_t(i) * columns_]);
  }
  value_ = static_cast<double>(cost);
}

// A point without mass gets the potential at which its cell would begin to hold some, which is
// the one-sided derivative in its mass, and the place where that happens as its barycenter.
void Solution::place_massless_points(Team& team) {
  std::vector<bool> has_site(points());
  for (const int i : cloud_.sources) has_site[i] = true;
  const std::vector<int> massless = team.select(points(), [&](int i) { return !has_site[i]; });
  team.for_ranges(count(massless), 64, [&](int begin, int end) {
    Inflater inflater(*density_);
    Inflater::Sprout sprout;
    for (int k = begin; k < end; ++k) {
      team.check();
      const int i = massless[k];
      if (k == begin || !(points_[i] == points_[massless[k - 1]]))  // padding repeats one point
        sprout = inflater.sprout(*diagram_, cloud_.fitted(points_[i]), negligible_mass);
      potentials_[i] = cloud_.unfitted_weight(sprout.site);
      centres_[i] = sprout.place;
    }
  });
}

int Solution::some_site() const {
  int k = 0;
  while (!diagram_->contains(k)) ++k;
  return k;
}

std::vector<Polygon> Solution::cells() const {
  const Vec signs = density_->flip({1, 1});
  std::vector<Polygon> polygons(points());
  for (int k = 0; k < cloud_.size(); ++k) {
    const int i = cloud_.sources[k];
    polygons[i] = diagram_->cell(k);
    for (Vec& corner : polygons[i])
      corner = density_->from_box(unwrap_.empty() ? corner : corner + unwrap_[i]);
    if (signs.x != signs.y) std::reverse(polygons[i].begin(), polygons[i].end());
  }
  return polygons;
}

void Solution::assign(const double* places, int size, std::int64_t* owners, Team& team) const {
  const Box& box = density_->box();
  team.for_ranges(size, block_size, [&](int begin, int end) {
    for (int k = begin, site = some_site(); k < end; ++k) {
      Vec x =
          wrap(box, density_->to_box({places[2 * std::size_t(k)], places[2 * std::size_t(k) + 1]}));
      for (int axis : {0, 1})
        if (!box.periodic[axis]) x[axis] = std::clamp(x[axis], box.low[axis], box.high()[axis]);
      site = diagram_->owner(x, site);
      owners[k] = cloud_.sources[site];
    }
  });
}

}  // namespace sdot
