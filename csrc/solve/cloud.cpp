#include "solve/cloud.h"

#include <cstdint>
#include <stdexcept>
#include <utility>

#include "base/order.h"

namespace sdot {
namespace {

// Points closer than this share of the cloud's size count as equal.
constexpr double resolution = 1e-10;
// Beside an outlier this many times as far, the weights of others run out of digits.
constexpr double widest_span = 1e24;

template <int D>
struct Entry {
  Vec<D> position;
  int source;
};
template <int D>
using Entries = std::vector<Entry<D>>;

template <int D, class Of>
Values gather(const Entries<D>& entries, Of of) {
  Values values(entries.size());
  for (int i = 0; i < count(entries); ++i) values[i] = of(entries[i].position);
  return values;
}

using Range = std::pair<int, int>;

// Halves a range along its longest side, at a multiple of the largest power of four that fits.
template <int D>
int split(Entries<D>& entries, Range range) {
  const auto [begin, end] = range;
  Vec<D> low = entries[begin].position, high = low;
  for (int i = begin; i < end; ++i) {
    const Vec<D> p = entries[i].position;
    for (int k = 0; k < D; ++k) low[k] = std::min(low[k], p[k]), high[k] = std::max(high[k], p[k]);
  }
  int run = 1;
  while (4 * run < end - begin) run *= 4;
  const int middle = begin + std::max((end - begin + run) / (2 * run), 1) * run;
  int axis = 0;
  while ((high - low)[axis] < max_norm(high - low)) ++axis;
  Entry<D>* const all = entries.data();
  select_nth(all + begin, all + middle, all + end,
             [axis](const Entry<D>& entry) { return entry.position[axis]; });
  return middle;
}

template <int D>
void sort_range(Entries<D>& entries, Range range) {
  if (range.second - range.first <= 4) return;
  const int middle = split(entries, range);
  sort_range(entries, {range.first, middle});
  sort_range(entries, {middle, range.second});
}

template <int D>
void sort_spatially(Entries<D>& entries, Team& team) {
  for (std::vector<Range> ranges{{0, count(entries)}}; !ranges.empty();) {
    std::vector<int> middles(ranges.size());
    team.run(count(ranges), [&](int k) {
      if (ranges[k].second - ranges[k].first > block_size)
        middles[k] = split(entries, ranges[k]);
      else
        sort_range(entries, ranges[k]);
    });
    std::vector<Range> halves;
    for (int k = 0; k < count(ranges); ++k)
      if (middles[k])
        halves.insert(halves.end(),
                      {{ranges[k].first, middles[k]}, {middles[k], ranges[k].second}});
    ranges = std::move(halves);
  }
}

// For each entry, the first entry within `radius(position)` of it that no earlier one has claimed.
template <int D, class Radius>
std::vector<int> find_leaders(const Entries<D>& entries, Radius radius) {
  // Sweeps along a direction that no grid or line of points is likely to stand across.
  Vec<D> direction{0.8236, 0.5672};
  if constexpr (D == 3) direction.z = 0.3819;
  const auto order = ranked(gather(entries, [&](Vec<D> p) { return dot(direction, p); }));
  std::vector<int> leaders(entries.size());
  std::vector<std::pair<double, int>> passed;
  passed.reserve(order.size());
  for (const auto& [along, i] : order) {
    const double limit = radius(entries[i].position);
    leaders[i] = i;
    for (auto other = passed.rbegin(); other != passed.rend() && along - other->first <= 2 * limit;
         ++other)
      if (max_norm(entries[other->second].position - entries[i].position) <= limit)
        leaders[i] = other->second;
    if (leaders[i] == i) passed.emplace_back(along, i);
  }
  return leaders;
}

// Lays each pile of equal points out on a tiny sunflower, or ball. They then share the cell of the
// merged point, each with a compact part whose barycenter pulls it away from the others. Returns
// each entry's leader.
template <int D, class Radius>
std::vector<int> part_equal_points(Entries<D>& entries, Radius radius, bool solid) {
  constexpr double golden_angle = 2.39996322972865332;
  const std::vector<int> leaders = find_leaders(entries, radius);
  std::vector<int> pile_sizes(entries.size()), placed(entries.size());
  for (const int leader : leaders) ++pile_sizes[leader];
  for (int i = 0; i < count(entries); ++i) {
    if (leaders[i] == i) continue;
    const Vec<D> centre = entries[leaders[i]].position;
    const int rank = ++placed[leaders[i]];
    const double share = 1.0 * rank / pile_sizes[leaders[i]];
    Vec<D> way{std::cos(golden_angle * rank), std::sin(golden_angle * rank)};
    if constexpr (D == 3) {
      const double height = solid ? std::fmod(std::sqrt(8.0) * rank, 2) - 1 : 0;
      way = std::sqrt(1 - square(height)) * way + Vec3{0, 0, height};
    }
    entries[i].position =
        centre + 0.45 * radius(centre) * (solid ? std::cbrt(share) : std::sqrt(share)) * way;
  }
  return leaders;
}

template <int D>
bool is_solid(const Box<D>& box) {
  return D == 3 && box.size[D - 1] > 0;
}

// Within ±1, and the same for the same number.
double noise(std::uint64_t number) {
  for (int round = 0; round < 3; ++round)
    number = ((number ^ number >> 29) + 1) * 0x9e3779b97f4a7c15;
  return static_cast<double>(number >> 11) * 0x1p-52 - 1;
}

// A tiny linear map of the first axes, which keeps a line straight.
template <int D>
Vec<D> slight_turn(Vec<D> position, int axes) {
  Vec<D> turn;
  for (int k = 0; k < axes; ++k)
    for (int axis = 0; axis < axes; ++axis) turn[k] += noise(3 * k + axis) * position[axis];
  return 10 * resolution * turn;
}

// Empty unless each site leads to the next in nearly the same direction.
template <int D>
std::vector<int> order_on_line(const std::vector<Site<D>>& sites) {
  if (count(sites) < 16) return {};
  Vec<D> way = sites.back().position - sites[0].position;
  way = way / norm(way);
  const auto is_aligned = [&](int i, int j) {
    const Vec<D> step = sites[j].position - sites[i].position;
    return norm(step - dot(step, way) * way) <= 1e-6 * norm(step);
  };
  if (!is_aligned(0, 1)) return {};
  std::vector<int> order = up_to(count(sites));
  std::sort(order.begin(), order.end(), [&](int i, int j) {
    return dot(way, sites[i].position) < dot(way, sites[j].position);
  });
  for (int k = 1; k < count(order); ++k)
    if (!is_aligned(order[k - 1], order[k])) return {};
  return order;
}

template <int D>
void take_entries(const Box<D>& box, Entries<D>& entries, Cloud<D>& cloud, Team& team) {
  sort_spatially(entries, team);
  cloud.sites.reserve(entries.size() + 4);
  for (Entry<D> entry : entries) {
    for (int k = 0; k < D; ++k)
      if (box.periodic[k]) entry.position[k] = snap(entry.position[k]);
    cloud.sites.push_back({entry.position, {}});
    cloud.sources.push_back(entry.source);
    cloud.reach = std::max(cloud.reach, max_norm(entry.position));
  }
}

}  // namespace

template <int D>
Cloud<D> cloud_to_transport(const Box<D>& box, double radius, int thin_in, Trim trim,
                            const std::vector<Vec<D>>& points, const Values& masses, Team& team) {
  Entries<D> entries;
  entries.reserve(points.size());
  Sum total;
  for (int i = 0; i < count(points); ++i) {
    // The farther a point, the coarser the steps in which its ball can grow.
    if (masses[i] < negligible_mass * (trim.target ? std::max(1.0, 10 * max_norm(points[i])) : 1))
      continue;
    entries.push_back({points[i], i});
    total += masses[i];
  }
  if (entries.empty())
    throw std::invalid_argument(
        "with trim_target, these points are too far from the target for float64; move them closer");

  // Medians, so that outliers leave the bulk of the cloud its digits.
  Cloud<D> cloud;
  cloud.trim = trim;
  const bool scalable = !box.wraps() && !trim.any();
  for (int k = 0; k < D; ++k)
    if (!box.periodic[k] && !trim.any())
      cloud.centre[k] = quantile(gather(entries, [k](Vec<D> p) { return p[k]; }), 0.5);
  for (Entry<D>& entry : entries) entry.position -= cloud.centre;
  double bulk = 1;
  bool one_pile = false;  // which is parted, and then enlarged to an ordinary cloud
  if (scalable) {
    const Values radii = gather(entries, [](Vec<D> p) { return max_norm(p); });
    const double farthest = *std::max_element(radii.begin(), radii.end());
    one_pile = farthest <= 1e-30;
    bulk = one_pile ? 1 : std::max(quantile(radii, 0.75), 1e-6 * farthest);
    cloud.scale = one_pile ? resolution : std::max(bulk / radius, farthest);
  }
  // An outlier says nothing about how close the others are.
  const auto size_at = [](Vec<D> point) { return std::max(1.0, max_norm(point)); };
  const auto equal_within = [&](Vec<D> p) {
    return resolution * std::max(std::min(bulk, size_at(p + cloud.centre)), max_norm(p));
  };
  const std::vector<int> leaders =
      part_equal_points(entries, equal_within, is_solid(box) && !thin_in);
  int dwarfed = 0;
  for (int k = 0; k < count(entries); ++k) {
    const Vec<D> point = points[entries[k].source], leader = points[entries[leaders[k]].source];
    if (max_norm(point - leader) > 1e4 * resolution * size_at(point)) cloud.too_wide = true;
    if (cloud.scale > widest_span * size_at(point) && ++dwarfed > 1) cloud.too_wide = true;
  }
  for (Entry<D>& entry : entries) entry.position = entry.position / cloud.scale;

  take_entries(box, entries, cloud, team);
  if (scalable) cloud.line = order_on_line(cloud.sites);
  const int shaken_axes = thin_in ? thin_in : trim.points ? 2 + is_solid(box) : 0;
  for (int i = 0; i < cloud.size() && shaken_axes; ++i) {
    Vec<D>&position = cloud.sites[i].position, &shake = cloud.shakes.emplace_back();
    const double size = equal_within(cloud.scale * position) / cloud.scale;
    for (int k = 0; k < shaken_axes; ++k) shake[k] = size * noise(3 * cloud.sources[i] + k);
    if (thin_in) position += cloud.line.empty() ? shake : slight_turn(position, thin_in);
    if (one_pile) shake = resolution * shake;  // later shakes are in proportion to the cloud
  }
  for (const int source : cloud.sources) cloud.masses.push_back(masses[source] / total);
  return cloud;
}

template <int D>
void sort_spatially(const std::vector<Vec<D>>& points, std::vector<int>& chosen, Team& team) {
  Entries<D> entries;
  for (const int i : chosen) entries.push_back({points[i], i});
  sort_spatially(entries, team);
  for (int k = 0; k < count(chosen); ++k) chosen[k] = entries[k].source;
}

template <int D>
Cloud<D> cloud_with_weights(const Box<D>& box, const std::vector<Vec<D>>& points,
                            const Values& weights, Team& team) {
  // Bounds on a point's power over the box.
  const auto power = [&](int i, double side) {
    const Vec<D> from_middle = points[i] - (box.low + 0.5 * box.size);
    Vec<D> gap;
    for (int k = 0; k < D; ++k)
      gap[k] = std::max(std::abs(from_middle[k]) + side * box.size[k] / 2, 0.0);
    return norm2(gap) - weights[i];
  };
  double ceiling = infinity;
  for (int i = 0; i < count(points); ++i) ceiling = std::min(ceiling, power(i, 1));
  Entries<D> entries;
  for (int i = 0; i < count(points); ++i)
    if (power(i, -1) <= ceiling) entries.push_back({points[i], i});

  // Of equal points only the heaviest has a cell. Those that tie for heaviest share it.
  const auto equal_within = [](Vec<D> p) { return resolution * std::max(1.0, max_norm(p)); };
  const auto leaders = find_leaders(entries, equal_within);
  Values heaviest(entries.size(), -infinity);
  for (int i = 0; i < count(entries); ++i)
    heaviest[leaders[i]] = std::max(heaviest[leaders[i]], weights[entries[i].source]);
  Entries<D> kept;
  for (int i = 0; i < count(entries); ++i)
    if (weights[entries[i].source] == heaviest[leaders[i]]) kept.push_back(entries[i]);
  if (std::count(heaviest.begin(), heaviest.end(), -infinity))
    part_equal_points(kept, equal_within, is_solid(box));

  Cloud<D> cloud;
  take_entries(box, kept, cloud, team);
  for (int i = 0; i < cloud.size(); ++i) cloud.sites[i].weight.high = weights[cloud.sources[i]];
  return cloud;
}

template Cloud<2> cloud_to_transport(const Box<2>&, double, int, Trim, const std::vector<Vec<2>>&,
                                     const Values&, Team&);
template Cloud<3> cloud_to_transport(const Box<3>&, double, int, Trim, const std::vector<Vec<3>>&,
                                     const Values&, Team&);
template void sort_spatially(const std::vector<Vec<2>>&, std::vector<int>&, Team&);
template void sort_spatially(const std::vector<Vec<3>>&, std::vector<int>&, Team&);
template Cloud<2> cloud_with_weights(const Box<2>&, const std::vector<Vec<2>>&, const Values&,
                                     Team&);
template Cloud<3> cloud_with_weights(const Box<3>&, const std::vector<Vec<3>>&, const Values&,
                                     Team&);

}  // namespace sdot
