#include "targets/smoothed/quadrature.h"

#include "base/kd_tree.h"
#include "base/order.h"
#include "linear/eigen.h"

namespace sdot {
namespace {

constexpr int fit_samples = 16;  // nodes, to turn a box by; it holds all of them however turned

// Some parts, and the nodes that they are to become.
struct Group {
  PointMass *first, *last;
  int begin, end;
};

struct Spread {
  explicit Spread(const Group& group) {
    const FourFloats anchor = four_floats(group.first);
    FourFloats sums{}, squares{};
    for (const PointMass* part = group.first; part != group.last; ++part) {
      const FourFloats arm = four_floats(part) - anchor;
      mass += part->mass, sums += part->mass * arm, squares += part->mass * arm * arm;
    }
    sums /= mass;
    centre = anchor + sums, variances = squares / mass - sums * sums;
  }

  float mass = 0;
  FourFloats centre, variances;
};

// Divides a group across its widest spread, so that each half has about the mass of its nodes.
std::pair<Group, Group> divide(const Group& group) {
  constexpr int bins = 32;
  const Spread spread(group);
  const FourFloats variances = spread.variances;
  const int axis = variances[0] >= std::max(variances[1], variances[2]) ? 0
                   : variances[1] >= variances[2]                       ? 1
                                                                        : 2;
  const auto along = [axis](const PointMass& part) { return part.place[axis]; };
  const int middle =
      group.end - group.begin == 2 ? group.begin + 1 : kd_split(group.begin, group.end);
  const float share = float(middle - group.begin) / (group.end - group.begin);
  const float width = std::sqrt(12 * std::max(variances[axis], 1e-30f));  // were it uniform
  const float low = spread.centre[axis] - width / 2;
  float at = share;
  if (group.last - group.first > 2 * bins) {
    std::array<float, bins> masses{};
    for (const PointMass* part = group.first; part != group.last; ++part)
      masses[int(std::clamp((along(*part) - low) * (bins / width), 0.0f, bins - 1.0f))] +=
          part->mass;
    int bin = 0;
    float left = share * spread.mass;
    while (bin + 1 < bins && masses[bin] <= left) left -= masses[bin++];
    at = (bin + left / std::max(masses[bin], left)) / bins;
  }
  PointMass* const split =
      std::clamp(partition_below(group.first, group.last, low + at * width, along), group.first + 1,
                 group.last - 1);
  return {{group.first, split, group.begin, middle}, {split, group.last, middle, group.end}};
}

void merge_into(const Group& group, PointMass* nodes) {
  if (group.last - group.first == 1) {
    const PointMass shared{group.first->place, group.first->mass / (group.end - group.begin)};
    std::fill(nodes + group.begin, nodes + group.end, shared);
  } else if (group.end - group.begin == 1) {
    const Spread spread(group);
    nodes[group.begin] = {{spread.centre[0], spread.centre[1], spread.centre[2]}, spread.mass};
  } else {
    const auto [low, high] = divide(group);
    merge_into(low, nodes), merge_into(high, nodes);
  }
}

// Turned along the principal axes, so that a flat patch gets a flat box.
OrientedBox box_around(const std::vector<PointMass>& nodes, int begin, int end) {
  const Vec3 anchor = nodes[begin].at();
  Scatter scatter;
  for (int k = begin; k < end; k += block_count(end - begin, fit_samples))
    scatter.add(nodes[k].at() - anchor);
  const std::array<Vec3, 3> axes = principal_axes(scatter.matrix());
  BoundingBox along;
  Vec3 probe;
  double nearest = infinity;
  for (int k = begin; k < end; ++k) {
    const Vec3 x = nodes[k].at() - anchor;
    along.include({dot(axes[0], x), dot(axes[1], x), dot(axes[2], x)});
    if (const double distance = norm2(scatter.size * x - scatter.sum); distance < nearest)
      nearest = distance, probe = x;
  }
  const Vec3 half = along.size() / 2;
  return {anchor + combine(axes, along.middle()),
          {half.x * axes[0], half.y * axes[1], half.z * axes[2]},
          anchor + probe};
}

}  // namespace

std::vector<PointMass> merged(std::vector<PointMass> parts, int nodes, ThreadPool& pool) {
  std::vector<Group> groups{{parts.data(), parts.data() + parts.size(), 0, nodes}};
  // Only the threads need the top of the tree level by level.
  while (count(groups) < 4 * pool.threads() - 3 && block_size * count(groups) < nodes) {
    std::vector<Group> halves(2 * groups.size());
    pool.run(count(groups), [&](int k) {
      if (const Group& group = halves[2 * k] = groups[k];
          group.last - group.first > 1 && group.end - group.begin > 1)
        std::tie(halves[2 * k], halves[2 * k + 1]) = divide(groups[k]);
    });
    groups = std::move(halves);
  }
  std::vector<PointMass> found(nodes);
  pool.run(count(groups), [&](int k) {
    if (groups[k].first) merge_into(groups[k], found.data());
  });
  return found;
}

std::vector<PointMass> coarsened(const std::vector<PointMass>& nodes) {
  std::vector<PointMass> coarse;
  for (int begin = 0; begin < count(nodes); begin += 4) {
    Moments<3> sum;
    for (int k = begin; k < std::min(begin + 4, count(nodes)); ++k)
      sum += {nodes[k].mass, nodes[k].mass * nodes[k].at()};
    coarse.push_back(PointMass::of(sum.first / sum.mass, sum.mass));
  }
  return coarse;
}

Quadrature::Quadrature(const std::vector<PointMass>& nodes, ThreadPool& pool)
    : tiles(block_count(count(nodes), tile_size)) {
  const int size = count(nodes);
  for (int run = tile_size; boxes.empty() || boxes.back().size() > 1; run *= 8) {
    Buffer<EightBoxes>& level = boxes.emplace_back(block_count(size, 8 * run));
    const auto fit = [&](int g) {
      level[g].size = std::min(8, block_count(size, run) - 8 * g);
      for (int lane = 0, begin = 8 * g * run; lane < 8; ++lane, begin += run)
        level[g].set(lane, lane < level[g].size
                               ? box_around(nodes, begin, std::min(begin + run, size))
                               : level[g].get(0));
    };
    pool.for_each(count(level), fit, 1 + 4 * tile_size / run);
  }
  pool.for_each(count(tiles), [&](int t) {
    Tile& tile = tiles[t];
    tile.origin = boxes[0][t / 8].probes.get(t % 8);
    for (int k = 0, at = t * tile_size; k < tile_size; ++k, ++at) {
      const PointMass& node = nodes[std::min(at, size - 1)];
      for (int axis = 0; axis < 3; ++axis)
        tile.arms[axis][k / 8][k % 8] = float(node.place[axis] - tile.origin[axis]);
      tile.roots[k / 8][k % 8] = at < size ? std::sqrt(node.mass) : 0;
    }
  });
}

}  // namespace sdot
