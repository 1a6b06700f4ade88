#include "base/kd_tree.h"
#include "solve/line.h"
#include "solve/perturbation.h"
#include "solve/target.h"

namespace sdot {
namespace {

// Beside an outlier this many times as far, the weights of others run out of digits.
constexpr double widest_span = 1e24;
// The bulk of a cloud is this quantile of its points. If those are one pile, it is so much of the
// whole.
constexpr double bulk_quantile = 0.75, least_bulk = 1e-6;
constexpr double least_cloud = 1e-30;  // a smaller one is a single pile
// Points that were this many times the resolution apart must not have come to count as equal.
constexpr double distinct = 1e4;

template <int D, class Function>
Values map_to(const std::vector<Vec<D>>& points, ThreadPool& pool, Function function) {
  return pool.map(count(points), [&](int i) { return function(points[i]); });
}

template <int D>
double size_at(Vec<D> point) {
  return std::max(1.0, max_norm(point));
}

// To where they still send nothing, but cost no digits.
template <int D>
std::vector<Vec<D>> with_outliers_drawn_in(std::vector<Vec<D>> points, double reach) {
  if (reach == infinity) return points;
  for (Vec<D>& point : points)
    for (int k = 0; k < D; ++k)
      if (std::abs(point[k]) > reach)
        point[k] = std::copysign(reach * (2 - reach / std::abs(point[k])), point[k]);
  return points;
}

// Makes the sites from the positions of the cloud's sources, and puts both in order.
template <int D>
void place_sites(const Box<D>& box, const std::vector<Vec<D>>& points,
                 const std::vector<Vec<D>>& positions, Cloud<D>& cloud, ThreadPool& pool) {
  const std::vector<int> order = kd_order(positions, pool);
  cloud.sources = permuted(cloud.sources, order, pool);
  cloud.points = permuted(points, cloud.sources, pool);
  cloud.sites.reserve(order.size() + 4);  // a diagram in the plane adds four ghosts
  cloud.sites.resize(order.size());
  cloud.reach = pool.most(count(order), [&](int k) {
    cloud.sites[k].position = box.snap(positions[order[k]]);
    return max_norm(positions[order[k]]);
  });
}

}  // namespace

template <int D>
Cloud<D> cloud_to_transport(const Target<D>& target, Terms terms, const std::vector<Vec<D>>& given,
                            const Values& masses, ThreadPool& pool) {
  const Box<D>& box = target.frame.box;
  Cloud<D> cloud(std::move(terms));
  const Cost& cost = *cloud.cost;
  const Constraint& constraint = *cloud.constraint;
  const double reach =
      constraint.reach(map_to(given, pool, [](Vec<D> p) { return max_norm(p); }), masses);
  const std::vector<Vec<D>> points = with_outliers_drawn_in(given, reach);
  // However many points there are, most must keep their mass.
  const double least = std::min(cost.least_mass, 0.01 / count(points));
  cloud.sources = pool.select(count(points), [&](int i) {
    return masses[i] >=
           std::max(least, negligible_mass * constraint.coarseness(max_norm(points[i])));
  });
  for (const double mass : masses) cloud.unresolved += mass < least ? mass : 0;
  if (cloud.sources.empty())
    throw std::invalid_argument(
        "with trim_target, these points are too far from the target for float64; move them closer");

  const bool is_movable = constraint.is_full() && cost.is_quadratic;
  // Quantiles, so that outliers leave the bulk of the cloud its digits.
  std::vector<Vec<D>> positions = permuted(points, cloud.sources, pool);
  for (int k = 0; k < D; ++k)
    if (!box.periodic[k] && is_movable)
      cloud.centre[k] = quantile(map_to(positions, pool, [k](Vec<D> p) { return p[k]; }), 0.5);
  pool.for_each(count(positions), [&](int k) { positions[k] -= cloud.centre; });
  const bool is_scalable = !box.wraps() && is_movable;
  double bulk = 1;
  bool is_one_pile = false;  // which is separated, and then enlarged to an ordinary cloud
  if (is_scalable) {
    const Values radii = map_to(positions, pool, [](Vec<D> p) { return max_norm(p); });
    const double farthest = *std::max_element(radii.begin(), radii.end());
    is_one_pile = farthest <= least_cloud;
    bulk = is_one_pile ? 1 : std::max(quantile(radii, bulk_quantile), least_bulk * farthest);
    cloud.scale =
        is_one_pile ? resolution : std::max(bulk / std::sqrt(target.second_moment), farthest);
  }

  // An outlier says nothing about how close the others are.
  const auto equal_within = [&](Vec<D> p) {
    return resolution * std::max(std::min(bulk, size_at(p + cloud.centre)), max_norm(p));
  };
  const std::vector<int> leaders =
      separate_piles(positions, map_to(positions, pool, equal_within), box, pool);
  const auto [merged, dwarfed, repeats] = pool.sum(count(positions), [&](int k) {
    const Vec<D> point = points[cloud.sources[k]], leader = points[cloud.sources[leaders[k]]];
    positions[k] = positions[k] / cloud.scale;
    return Vec3{double(max_norm(point - leader) > distinct * resolution * size_at(point)),
                double(cloud.scale > widest_span * size_at(point)), double(leaders[k] != k)};
  });
  cloud.too_wide = merged > 0 || dwarfed > 1, cloud.repeats = int(repeats);
  place_sites(box, given, positions, cloud, pool);
  const Line<D> line = box.wraps() ? Line<D>{} : fit_line(cloud.sites);
  const bool ties_on_line = cost.has_ties && target.is_threadlike();
  if (is_scalable || (ties_on_line && constraint.is_full())) cloud.line = line.order;

  // Sites may tie over a flat face in space, and a curved facet may follow the side of a face,
  // where neither face would count it. That cannot be foreseen. Ties at an upper bound are rare.
  const bool is_thin = target.support_dimension < target.dimension;
  if (ties_on_line) cloud.break_ties(last_perturbation);
  cloud.is_perturbed = is_thin || !cost.is_quadratic;
  cloud.perturbations =
      pool.map((cloud.is_perturbed || constraint.has_bound()) * cloud.size(), [&](int i) {
        const double size = is_one_pile
                                ? resolution
                                : equal_within(cloud.scale * cloud.sites[i].position) / cloud.scale;
        // A line is only turned, by moving each site in proportion to its place on it, so that it
        // stays a line. Close points on it move apart by less, so it is moved by more.
        Vec<D>& position = cloud.sites[i].position;
        const Vec<D> move = is_thin && line.is_exact && cost.is_quadratic
                                ? 10 * resolution * dot(position, line.way) * even_offset(1, box)
                                : size * random_offset(cloud.sources[i], box);
        if (cloud.is_perturbed) position += move;
        return move;
      });

  cloud.masses = permuted(masses, cloud.sources, pool);
  const double total = pool.exact_sum(cloud.size(), [&](int k) { return cloud.masses[k]; });
  pool.for_each(cloud.size(), [&](int k) { cloud.masses[k] /= total; });
  return cloud;
}

template <int D>
Cloud<D> cloud_with_weights(const Box<D>& box, Terms terms, const std::vector<Vec<D>>& points,
                            const Values& weights, ThreadPool& pool) {
  // Bounds on a point's power over the box: the least for a side of −1, and the most for 1.
  const auto power = [&](int i, double side) {
    const Vec<D> from_middle = points[i] - (box.low + 0.5 * box.size);
    Vec<D> gap;
    for (int k = 0; k < D; ++k)
      gap[k] = std::max(std::abs(from_middle[k]) + side * box.size[k] / 2, 0.0);
    return terms.cost->at(norm2(gap) + least_square).value - weights[i];
  };
  double highest = infinity;
  for (int i = 0; i < count(points); ++i) highest = std::min(highest, power(i, 1));
  const auto near = pool.select(count(points), [&](int i) { return power(i, -1) <= highest; });

  // Of equal points only the heaviest has a cell. Those that tie for heaviest share it.
  const auto equal_within = [](Vec<D> p) { return resolution * size_at(p); };
  std::vector<Vec<D>> positions = permuted(points, near, pool);
  const auto leaders = find_piles(positions, map_to(positions, pool, equal_within), pool);
  Values heaviest(near.size(), -infinity);
  for (int k = 0; k < count(near); ++k)
    heaviest[leaders[k]] = std::max(heaviest[leaders[k]], weights[near[k]]);
  Cloud<D> cloud(std::move(terms));
  for (int k = 0; k < count(near); ++k)
    if (weights[near[k]] == heaviest[leaders[k]]) cloud.sources.push_back(near[k]);
  positions = permuted(points, cloud.sources, pool);
  if (std::count(heaviest.begin(), heaviest.end(), -infinity))
    separate_piles(positions, map_to(positions, pool, equal_within), box, pool);

  // A curved facet must not follow the side of a face, where neither face would count it.
  for (int k = 0; k < count(positions) && !cloud.cost->is_quadratic; ++k)
    positions[k] += equal_within(positions[k]) / 10 * random_offset(cloud.sources[k], box);
  place_sites(box, points, positions, cloud, pool);
  for (int i = 0; i < cloud.size(); ++i) cloud.sites[i].weight.high = weights[cloud.sources[i]];
  return cloud;
}

template Cloud<2> cloud_to_transport(const Target<2>&, Terms, const std::vector<Vec2>&,
                                     const Values&, ThreadPool&);
template Cloud<3> cloud_to_transport(const Target<3>&, Terms, const std::vector<Vec3>&,
                                     const Values&, ThreadPool&);
template Cloud<2> cloud_with_weights(const Box<2>&, Terms, const std::vector<Vec2>&, const Values&,
                                     ThreadPool&);
template Cloud<3> cloud_with_weights(const Box<3>&, Terms, const std::vector<Vec3>&, const Values&,
                                     ThreadPool&);

}  // namespace sdot
