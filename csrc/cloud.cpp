#include "cloud.h"

#include <utility>

namespace sdot {
namespace {

// Points closer than this share of the cloud's size count as equal.
constexpr double resolution = 1e-10;

struct Entry {
  Vec position;
  int source;
};
using Entries = std::vector<Entry>;

double quantile(Values values, double share) {
  const auto nth = values.begin() + static_cast<long>(share * (count(values) - 1));
  std::nth_element(values.begin(), nth, values.end());
  return *nth;
}

template <class Of>
Values gather(const Entries& entries, Of of) {
  Values values(entries.size());
  for (int i = 0; i < count(entries); ++i) values[i] = of(entries[i].position);
  return values;
}

using Range = std::pair<int, int>;

// Halves a range along its longer side, at a multiple of the largest power of four that fits.
int split(Entries& entries, Range range) {
  const auto [begin, end] = range;
  Vec low = entries[begin].position, high = low;
  for (int i = begin; i < end; ++i) {
    const Vec p = entries[i].position;
    low = {std::min(low.x, p.x), std::min(low.y, p.y)};
    high = {std::max(high.x, p.x), std::max(high.y, p.y)};
  }
  int run = 1;
  while (4 * run < end - begin) run *= 4;
  const int middle = begin + std::max((end - begin + run) / (2 * run), 1) * run;
  const auto axis = high.x - low.x >= high.y - low.y ? &Vec::x : &Vec::y;
  std::nth_element(
      entries.begin() + begin, entries.begin() + middle, entries.begin() + end,
      [axis](const Entry& a, const Entry& b) { return a.position.*axis < b.position.*axis; });
  return middle;
}

void sort_range(Entries& entries, Range range) {
  if (range.second - range.first <= 4) return;
  const int middle = split(entries, range);
  sort_range(entries, {range.first, middle});
  sort_range(entries, {middle, range.second});
}

void sort_spatially(Entries& entries, Team& team) {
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
template <class Radius>
std::vector<int> find_leaders(const Entries& entries, Radius radius, Team& team) {
  // Sweeps along a direction that no grid or line of points is likely to stand across.
  constexpr Vec direction{0.8236, 0.5672};
  std::vector<std::pair<double, int>> order(entries.size());
  for (int i = 0; i < count(entries); ++i) order[i] = {dot(direction, entries[i].position), i};
  const auto middle = order.begin() + count(order) / 2;
  if (count(order) > block_size) {
    std::nth_element(order.begin(), middle, order.end());
    team.run(2, [&](int half) {
      std::sort(half ? middle : order.begin(), half ? order.end() : middle);
    });
  } else {
    std::sort(order.begin(), order.end());
  }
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

// Lays each pile of equal points out on a tiny sunflower. They then share the cell of the merged
// point, each with a compact part whose barycenter pulls it away from the others.
void part_equal_points(Entries& entries, double cloud_size, Team& team) {
  constexpr double golden_angle = 2.39996322972865332;
  const auto radius = [&](Vec p) { return resolution * std::max(cloud_size, max_norm(p)); };
  const std::vector<int> leaders = find_leaders(entries, radius, team);
  std::vector<int> pile_sizes(entries.size()), placed(entries.size());
  for (const int leader : leaders) ++pile_sizes[leader];
  for (int i = 0; i < count(entries); ++i) {
    if (leaders[i] == i) continue;
    const Vec centre = entries[leaders[i]].position;
    const int rank = ++placed[leaders[i]];
    const double distance = 0.45 * radius(centre) * std::sqrt(1.0 * rank / pile_sizes[leaders[i]]);
    entries[i].position =
        centre + distance * Vec{std::cos(golden_angle * rank), std::sin(golden_angle * rank)};
  }
}

Vec snap_periodic(const Box& box, Vec p) {
  return {box.periodic[0] ? snap(p.x) : p.x, box.periodic[1] ? snap(p.y) : p.y};
}

void take_entries(const Box& box, Entries& entries, Cloud& cloud, Team& team) {
  sort_spatially(entries, team);
  cloud.sites.reserve(entries.size() + 4);
  for (const Entry& entry : entries) {
    cloud.sites.push_back({snap_periodic(box, entry.position), {}});
    cloud.sources.push_back(entry.source);
    cloud.reach = std::max(cloud.reach, max_norm(entry.position));
  }
}

}  // namespace

Vec wrap(const Box& box, Vec point) {
  for (int k : {0, 1}) {
    if (!box.periodic[k]) continue;
    // The seam sits just off the box's edge, so that points piled on the edge stay together.
    const double seam = box.low[k] - 6.180339e-7 * box.size[k];
    point[k] = std::fmod(point[k], box.size[k]);
    point[k] -= box.size[k] * std::floor((point[k] - seam) / box.size[k]);
  }
  return point;
}

Cloud cloud_to_transport(const Density& density, const std::vector<Vec>& points,
                         const Values& masses, Team& team) {
  const Box& box = density.box();
  Entries entries;
  entries.reserve(points.size());
  long double total = 0;
  for (int i = 0; i < count(points); ++i) {
    if (masses[i] < negligible_mass) continue;
    entries.push_back({points[i], i});
    total += masses[i];
  }

  // Medians, so that outliers leave the bulk of the cloud its digits.
  Cloud cloud;
  for (int k : {0, 1})
    if (!box.periodic[k])
      cloud.centre[k] = quantile(gather(entries, [k](Vec p) { return p[k]; }), 0.5);
  for (Entry& entry : entries) entry.position -= cloud.centre;
  double bulk = 1;
  if (!box.wraps()) {
    const Values radii = gather(entries, max_norm);
    const double farthest = *std::max_element(radii.begin(), radii.end());
    bulk = farthest > 1e-30 ? std::max(quantile(radii, 0.75), 1e-6 * farthest) : 1;
    cloud.scale = farthest > 1e-30 ? std::max(bulk / std::sqrt(density.second_moment()), farthest)
                                   : resolution;
  }
  part_equal_points(entries, bulk, team);
  for (Entry& entry : entries) entry.position = entry.position / cloud.scale;

  take_entries(box, entries, cloud, team);
  for (const int source : cloud.sources)
    cloud.masses.push_back(masses[source] / static_cast<double>(total));
  return cloud;
}

Cloud cloud_with_weights(const Box& box, const std::vector<Vec>& points, const Values& weights,
                         Team& team) {
  // Bounds on a point's power over the box.
  const auto power = [&](int i, double side) {
    const Vec from_middle = points[i] - (box.low + 0.5 * box.size);
    Vec gap;
    for (int k : {0, 1}) gap[k] = std::max(std::abs(from_middle[k]) + side * box.size[k] / 2, 0.0);
    return norm2(gap) - weights[i];
  };
  double ceiling = infinity;
  for (int i = 0; i < count(points); ++i) ceiling = std::min(ceiling, power(i, 1));
  Entries entries;
  for (int i = 0; i < count(points); ++i)
    if (power(i, -1) <= ceiling) entries.push_back({points[i], i});

  // Of equal points only the heaviest has a cell. Those that tie for heaviest share it.
  const auto leaders =
      find_leaders(entries, [](Vec p) { return resolution * std::max(1.0, max_norm(p)); }, team);
  Values heaviest(entries.size(), -infinity);
  for (int i = 0; i < count(entries); ++i)
    heaviest[leaders[i]] = std::max(heaviest[leaders[i]], weights[entries[i].source]);
  Entries kept;
  for (int i = 0; i < count(entries); ++i)
    if (weights[entries[i].source] == heaviest[leaders[i]]) kept.push_back(entries[i]);
  if (std::count(heaviest.begin(), heaviest.end(), -infinity)) part_equal_points(kept, 1, team);

  Cloud cloud;
  take_entries(box, kept, cloud, team);
  for (int i = 0; i < cloud.size(); ++i) cloud.sites[i].weight.high = weights[cloud.sources[i]];
  return cloud;
}

}  // namespace sdot
