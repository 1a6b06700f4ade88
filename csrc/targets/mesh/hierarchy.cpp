#include "targets/mesh/hierarchy.h"

#include <Eigen/Eigenvalues>
#include <cstdint>

namespace sdot {
namespace {

constexpr double leaf_mass = 3;     // in cells
constexpr double longest_edge = 2;  // in cells
constexpr int fitted_exactly = 64;  // larger nodes are fitted to the boxes below them

// The bits of a number below 2²¹, three places apart.
std::uint64_t spread_bits(std::uint64_t x) {
  x = (x | x << 32) & 0x1f00000000ffff;
  x = (x | x << 16) & 0x1f0000ff0000ff;
  x = (x | x << 8) & 0x100f00f00f00f00f;
  x = (x | x << 4) & 0x10c30c30c30c30c3;
  return (x | x << 2) & 0x1249249249249249;
}

}  // namespace

Hierarchy::Hierarchy(Buffer<Face> whole, Buffer<Origin> sources, int face_corners, int for_cells,
                     Team& team)
    : corners(face_corners),
      cells(for_cells),
      faces(std::move(whole)),
      origins(std::move(sources)) {
  split_long_faces(team);
  grow_tree(team);
  team.for_each(
      count(nodes),
      [&](int k) {
        if (nodes[k].end - nodes[k].begin <= fitted_exactly) fit(nodes[k]);
      },
      128);
  for (int k = count(nodes) - 1; k >= 0; --k) {
    Node& node = nodes[k];
    if (!node.children) continue;
    const Node &a = nodes[node.children], &b = nodes[node.children + 1];
    node.mass = a.mass + b.mass, node.size = a.size + b.size, node.first = a.first + b.first;
    if (node.end - node.begin > fitted_exactly) fit(node);
  }
}

// Whether an edge is halved depends on its length alone, so neighbours still share their corners.
// A border that runs along an edge is then counted once.
void Hierarchy::split_long_faces(Team& team) {
  const auto longest = [&](const Face& face) {
    Vec3 lengths;
    for (int k = 0; k < (corners == 2 ? 1 : 3); ++k)
      lengths[k] = norm2(face.corners[(k + 1) % 3] - face.corners[k]);
    const int k = lengths.x >= std::max(lengths.y, lengths.z) ? 0 : lengths.y >= lengths.z ? 1 : 2;
    return std::pair{k, lengths[k]};
  };
  const auto [crowding, total_length] = team.sum(count(faces), [&](int k) {
    const auto& c = faces[k].corners;
    const double size =
        corners == 2 ? norm(c[1] - c[0]) : norm(cross(c[1] - c[0], c[2] - c[0])) / 2;
    return Vec2{size > 0 ? square(mass_of(faces[k])) / size : 0,
                std::sqrt(longest(faces[k]).second)};
  });
  const double cell = corners == 2 ? 1 / (crowding * cells) : 1 / std::sqrt(crowding * cells);
  // Slivers must not multiply beyond reason.
  const double limit =
      square(std::max(longest_edge * cell, total_length / (count(faces) + 2.0 * cells)));
  for (int k = 0; k < count(faces); ++k) {
    if (k % 4096 == 0) team.check();
    while (longest(faces[k]).second > limit) {
      const int a = longest(faces[k]).first, b = (a + 1) % 3;
      faces[k].density = faces[k].density / 2;
      origins[k].size /= 2;
      const Face face = faces[k];
      const Origin origin = origins[k];
      faces.push_back(face);
      origins.push_back(origin);
      for (const auto& [half, moved] : {std::pair{k, a}, {count(faces) - 1, b}}) {
        faces[half].corners[moved] = (face.corners[a] + face.corners[b]) / 2;
        faces[half].density[moved] = (face.density[a] + face.density[b]) / 2;
        origins[half].corners[moved] = (origin.corners[a] + origin.corners[b]) / 2;
      }
    }
  }
}

// Sorts the faces along a Morton curve, and halves each range where its codes first differ.
void Hierarchy::grow_tree(Team& team) {
  const int size = count(faces);
  std::vector<std::pair<std::uint64_t, int>> order(size);
  team.for_each(size, [&](int k) {
    const Vec3 place = faces[k].at(middle());
    order[k].second = k;
    for (int axis = 0; axis < 3; ++axis)
      order[k].first |= spread_bits(static_cast<std::uint64_t>(
                            std::clamp(place[axis] + 1, 0.0, 1.999999) * 0x1p20))
                        << axis;
  });
  const auto half = order.begin() + size / 2;
  std::nth_element(order.begin(), half, order.end());
  team.run(size > block_size ? 2 : 1, [&](int k) {
    std::sort(k ? half : order.begin(), k || size <= block_size ? order.end() : half);
  });
  Buffer<Face> sorted(size);
  Buffer<Origin> sorted_origins(size);
  sizes.resize(size);
  team.for_each(size, [&](int k) {
    sorted[k] = faces[order[k].second];
    sorted_origins[k] = origins[order[k].second];
    sizes[k] = sorted_origins[k].size;
  });
  faces = std::move(sorted);
  origins = std::move(sorted_origins);

  nodes.reserve(size / 2 + 1);
  const auto add_node = [&](int begin, int end) { nodes.push_back({{}, 0, 0, {}, begin, end}); };
  add_node(0, size);
  for (int k = 0; k < count(nodes); ++k) {
    const int begin = nodes[k].begin, end = nodes[k].end;
    double mass = 0;
    for (int f = begin; f < end && end - begin <= leaf_size; ++f) mass += mass_of(faces[f]);
    if (end - begin == 1 || (end - begin <= leaf_size && mass * cells <= leaf_mass)) {
      nodes[k].leaf = count(leaves);
      leaves.emplace_back();
      continue;
    }
    int middle = end - begin > leaf_size && end - begin <= 3 * leaf_size ? begin + leaf_size
                                                                         : (begin + end) / 2;
    if (const std::uint64_t differ = order[begin].first ^ order[end - 1].first;
        differ && end - begin > 3 * leaf_size) {
      const std::uint64_t bit = std::uint64_t(1) << (63 - __builtin_clzll(differ));
      const auto lower = [&](const auto& entry) { return !(entry.first & bit); };
      middle = static_cast<int>(
          std::partition_point(order.begin() + begin, order.begin() + end, lower) - order.begin());
    }
    nodes[k].children = count(nodes);
    add_node(begin, middle);
    add_node(middle, end);
  }
}

// Turns the box along the principal axes of a sample. A flat patch then gets a flat box, which
// matters when the sites lie far off the surface.
void Hierarchy::fit(Node& node) {
  const int stride = 1 + (node.end - node.begin) / 12;
  const Vec3 anchor = faces[node.begin].corners[0];
  Eigen::Vector3d sum = Eigen::Vector3d::Zero();
  Eigen::Matrix3d squares = Eigen::Matrix3d::Zero();
  int samples = 0;
  for (int f = node.begin; f < node.end; f += stride) {
    for (int k = 0; k < corners; ++k, ++samples) {
      const Vec3 arm = faces[f].corners[k] - anchor;
      const Eigen::Vector3d x(arm.x, arm.y, arm.z);
      sum += x;
      squares += x * x.transpose();
    }
  }
  Eigen::SelfAdjointEigenSolver<Eigen::Matrix3d> solver;
  const Eigen::Matrix3d turn =
      solver.computeDirect(squares - sum * sum.transpose() / samples).eigenvectors();
  std::array<Vec3, 3> axes;
  for (int k : {0, 2}) axes[k] = {turn(0, k), turn(1, k), turn(2, k)};
  axes[1] = cross(axes[2], axes[0]);  // the direct solver's may be far from orthogonal
  if (!(norm2(axes[1]) > 0.5)) axes = {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};
  axes[0] = cross(axes[1], axes[2]);
  for (Vec3& axis : axes) axis = axis / norm(axis);

  Vec3 low{infinity, infinity, infinity}, high = -1 * low;
  const auto include = [&](int k, double at, double radius) {
    low[k] = std::min(low[k], at - radius), high[k] = std::max(high[k], at + radius);
  };
  const auto include_box = [&](const auto& self, const Node& part, int depth) -> void {
    if (part.children && depth) {
      for (int side : {0, 1}) self(self, nodes[part.children + side], depth - 1);
      return;
    }
    for (int k = 0; k < 3; ++k) {
      double radius = 0;
      for (const Vec3 half : part.bounds.axes) radius += std::abs(dot(axes[k], half));
      include(k, dot(axes[k], part.bounds.centre - anchor), radius);
    }
  };
  if (node.end - node.begin > fitted_exactly) {
    include_box(include_box, node, 4);
  } else {
    for (int f = node.begin; f < node.end; ++f)
      for (int corner = 0; corner < corners; ++corner)
        for (int k = 0; k < 3; ++k) include(k, dot(axes[k], faces[f].corners[corner] - anchor), 0);
  }
  node.bounds.centre = anchor;
  for (int k = 0; k < 3; ++k) {
    node.bounds.centre += (low[k] + high[k]) / 2 * axes[k];
    node.bounds.axes[k] = ((high[k] - low[k]) / 2 + 8 * epsilon) * axes[k];
  }
  double nearest = infinity;
  for (int f = node.begin; f < node.end; f += stride) {
    const Vec3 place = faces[f].at(middle());
    if (const double distance = norm2(place - node.bounds.centre); distance < nearest)
      nearest = distance, node.bounds.probe = place;
  }
  if (node.children) return;
  for (int f = node.begin; f < node.end; ++f)
    node.mass += mass_of(faces[f]), node.size += sizes[f], node.first += first_of(faces[f]);
  for (int lane = 0; lane < leaf_size; ++lane) {
    for (int c = 0; c < 3; ++c) {
      const Vec3 arm =
          faces[std::min(node.begin + lane, node.end - 1)].corners[std::min(c, corners - 1)] -
          node.bounds.centre;
      for (int axis = 0; axis < 3; ++axis)
        leaves[node.leaf][c][axis][lane] = static_cast<float>(arm[axis]);
    }
  }
}

}  // namespace sdot
