#include "targets/surface/bvh.h"

#include "base/floats.h"
#include "base/order.h"
#include "linear/eigen.h"

namespace sdot {
namespace {

constexpr double leaf_mass =
    2;  // in cells; with more, so many sites contend that culling helps little
constexpr int filled_node = 64;  // with no more faces, it is split so that its leaves are full
constexpr int fit_samples = 12;  // faces, to turn a box by; it holds all of them however turned

inline Face face_of(const Simplices& mesh, int f) {
  const double scale = mesh.sizes[f] / mesh.total_mass;
  const bool has_third = mesh.data.corners == 3;
  return {{mesh.place(f, 0), mesh.place(f, 1), has_third ? mesh.place(f, 2) : Vec3{}},
          scale * Vec3{mesh.data.value(f, 0), mesh.data.value(f, 1),
                       has_third ? mesh.data.value(f, 2) : 0}};
}

// Calls visit(face, origin) for the parts whose squared edges are within the limit. Whether an edge
// is halved depends on its length alone, so neighbours still share their corners. A facet that runs
// along an edge is then counted once.
template <class Visit>
void split(const Face& face, const Origin& origin, int corners, double limit, Visit& visit) {
  const auto [a, length] = longest_edge(face.corners, corners);
  if (length <= limit) return visit(face, origin);
  const int b = (a + 1) % 3;
  for (const int moved : {a, b}) {
    Face half{face.corners, face.density / 2};
    half.corners[moved] = (face.corners[a] + face.corners[b]) / 2;
    half.density[moved] = (face.density[a] + face.density[b]) / 4;
    Origin source = origin;
    source.size /= 2;
    for (int k = 0; k < 3; ++k)
      source.corners[moved][k] = (origin.corners[a][k] + origin.corners[b][k]) / 2;
    split(half, source, corners, limit, visit);
  }
}

}  // namespace

// The middle of a face. Single precision will do for sorting.
struct Bvh::Centre {
  std::array<float, 3> place;
  float mass;
  int face;
};

// Faces are split twice: to sort the parts, and then to write each in its place. That takes less
// time than to move them.
Bvh::Bvh(const Simplices& mesh, int for_cells, double length, ThreadPool& pool)
    : corners(mesh.data.corners),
      cells(for_cells),
      face_length(length),
      total_size(mesh.total_size) {
  const double limit = square(edge_limit(mesh, pool));
  std::vector<std::vector<Centre>> found(block_count(mesh.data.size()));
  const auto for_parts = [&](auto visit) {
    pool.for_ranges(mesh.data.size(), block_size, [&](int begin, int end) {
      int part = 0;
      auto in_block = [&](const Face& face, const Origin& origin) {
        visit(begin / block_size, part++, face, origin);
      };
      for (int f = begin; f < end; ++f) {
        if (mesh.sizes[f] == 0) continue;
        const Face face = face_of(mesh, f);
        const Origin origin{
            f, mesh.sizes[f] / mesh.total_size, {{{1, 0, 0}, {0, 1, 0}, {0, 0, corners - 2.0f}}}};
        if (longest_edge(face.corners, corners).second <= limit) {
          in_block(face, origin);
        } else {
          is_cut.store(true, std::memory_order_relaxed);
          split(face, origin, corners, limit, in_block);
        }
      }
    });
  };
  for (auto& block : found) block.reserve(block_size);
  for_parts([&](int block, int, const Face& face, const Origin&) {
    const Vec3 x = face.at(middle());
    found[block].push_back({{float(x.x), float(x.y), float(x.z)}, float(mass_of(face)), 0});
  });
  std::vector<int> starts{0};
  for (const auto& block : found) starts.push_back(starts.back() + count(block));
  auto centres = joined<Buffer<Centre>>(found, pool);
  for (int k = 0; k < count(centres); ++k) centres[k].face = k;
  const std::vector<KdNode> binary = sort(centres, pool);

  Buffer<int> places(centres.size());
  for (int k = 0; k < count(centres); ++k) places[centres[k].face] = k;
  faces.resize(places.size()), origins.resize(places.size()), sizes.resize(places.size());
  for_parts([&](int block, int part, const Face& face, const Origin& origin) {
    const int k = places[starts[block] + part];
    faces[k] = face, origins[k] = origin, sizes[k] = origin.size;
  });
  widen(binary);
  fill_nodes(pool);
  SDOT_ASSERT(is_valid());
}

void Bvh::fill_nodes(ThreadPool& pool) {
  constexpr int grain = 128;
  pool.for_each(
      count(nodes), [&](int k) { nodes[k].children ? void() : fill_leaf(nodes[k]); }, grain);
  for (int k = count(nodes) - 1; k >= 0; --k) {
    Node& node = nodes[k];
    for (int c = node.first_child; c < node.first_child + node.children; ++c)
      node.mass += nodes[c].mass, node.size += nodes[c].size, node.first += nodes[c].first;
  }
  const auto fit_all = [&](EightBoxes& group, int first, int size) {
    group.size = size;
    for (int lane = 0; lane < 8; ++lane)
      group.set(lane, lane < size ? fit(nodes[first + lane]) : group.get(0));
  };
  fit_all(boxes[0], 0, 1);
  pool.for_each(
      count(nodes),
      [&](int k) {
        const Node& node = nodes[k];
        if (node.children) fit_all(boxes[node.data], node.first_child, node.children);
      },
      grain);
}

bool Bvh::is_valid() const {
  for (const Node& node : nodes) {
    const OrientedBox box = bounds(node);
    for (int f = node.begin; f < node.end; ++f)
      for (int k = 0; k < corners; ++k)
        for (const Vec3 axis : box.axes)
          if (std::abs(dot(axis, faces[f].corners[k] - box.centre)) > norm2(axis)) return false;
  }
  return true;
}

double Bvh::edge_limit(const Simplices& mesh, ThreadPool& pool) const {
  const auto [whole, total_length] = pool.sum(mesh.data.size(), [&](int f) {
    return mesh.sizes[f] > 0
               ? Vec2{1, std::sqrt(longest_edge(face_of(mesh, f).corners, corners).second)}
               : Vec2{};
  });
  const double size = 1 / (mesh.concentration * cells);
  // Slivers must not multiply beyond reason.
  return std::max(face_length * (corners == 2 ? size : std::sqrt(size)),
                  total_length / (whole + 2.0 * cells));
}

// Makes a binary tree, level by level.
std::vector<KdNode> Bvh::sort(Buffer<Centre>& centres, ThreadPool& pool) {
  std::vector<KdNode> binary{{0, count(centres)}};
  std::vector<int> lows;
  for (int first = 0, size; (size = count(binary) - first); first += size) {
    lows.resize(size);
    pool.for_each(
        size,
        [&](int k) {
          lows[k] = divide(&centres[binary[first + k].begin],
                           binary[first + k].end - binary[first + k].begin);
        },
        1 + size / 16);
    for (int k = 0; k < size; ++k) {
      const auto [begin, end, children] = binary[first + k];
      if (!lows[k]) continue;
      binary[first + k].children = count(binary);
      binary.push_back({begin, begin + lows[k]}), binary.push_back({begin + lows[k], end});
    }
  }
  return binary;
}

// Returns the size of a node's first child, or zero for a leaf. It divides at the middle of the
// node's box, which tends to part the flat faces of a CAD model. With medians, as for sites, a cold
// solve on `cad_base` takes a fifth longer.
int Bvh::divide(Centre* first, int size) {
  Centre* const last = first + size;
  double mass = 0;
  for (int k = 0; k < size && size <= leaf_size; ++k) mass += first[k].mass;
  if (size == 1 || (size <= leaf_size && mass * cells <= leaf_mass)) return 0;
  if (size <= leaf_size) is_cut.store(true, std::memory_order_relaxed);
  FourFloats low = four_floats(first), high = low;
  for (int k = 1; k < size; ++k) {
    const FourFloats x = four_floats(first + k);
    low = x < low ? x : low, high = x > high ? x : high;
  }
  int axis = 0;
  for (int other : {1, 2})
    if (high[other] - low[other] > high[axis] - low[axis]) axis = other;
  const auto along = [axis](const Centre& centre) { return centre.place[axis]; };
  const int below = static_cast<int>(
      partition_below(first, last, (double(low[axis]) + high[axis]) / 2, along) - first);
  if (size <= leaf_size || size > filled_node) return below > 0 ? below : size / 2;
  const int full =
      leaf_size * std::clamp((below + leaf_size / 2) / leaf_size, 1, (size - 1) / leaf_size);
  if (full != below)
    select_nth(full < below ? first : first + below, first + full,
               full < below ? first + below : last, along);
  return full;
}

// Merges nodes from the leaves up, which leaves fewer lanes spare than from the root down.
void Bvh::widen(const std::vector<KdNode>& binary) {
  std::vector<int> widths(binary.size(), 1);  // the children that each would have
  std::vector<char> stays(binary.size());
  for (int k = count(binary) - 1; k >= 0; --k) {
    const int a = binary[k].children, b = a + 1;
    if (!(stays[k] = !a)) {
      const auto width = [&](int side) { return stays[side] ? 1 : widths[side]; };
      while ((widths[k] = width(a) + width(b)) > 8) stays[width(a) > width(b) ? a : b] = true;
    }
  }
  int found_leaves = 0, found_boxes = 1;
  const auto grow = [&](const auto& self, int k, int at) -> void {
    if (!binary[k].children) {
      nodes[at].data = found_leaves++;
      return;
    }
    const int first = count(nodes), group = found_boxes++;
    std::array<int, 8> sources;
    const auto add_children = [&](const auto& again, int parent) -> void {
      for (const int child : {binary[parent].children, binary[parent].children + 1}) {
        if (!stays[child]) {
          again(again, child);
          continue;
        }
        const int lane = count(nodes) - first;
        sources[lane] = child;
        nodes.push_back(
            {binary[child].begin, binary[child].end, 0, 0, 0, 8 * group + lane, 0, 0, {}});
      }
    };
    add_children(add_children, k);
    nodes[at].first_child = first, nodes[at].children = widths[k], nodes[at].data = group;
    for (int lane = 0; lane < widths[k]; ++lane) self(self, sources[lane], first + lane);
  };
  nodes.reserve(binary.size()), nodes.resize(1);
  nodes[0].end = count(faces);
  grow(grow, 0, 0);
  leaves.resize(found_leaves), boxes.resize(found_boxes);
}

void Bvh::fill_leaf(Node& node) {
  EightFaces& leaf = leaves[node.data];
  for (int lane = 0; lane < leaf_size; ++lane) {
    const int f = std::min(node.begin + lane, node.end - 1);
    const bool is_spare = f != node.begin + lane;
    for (int c = 0; c < 3; ++c)
      leaf.corners[c].set(lane, faces[f].corners[std::min(c, corners - 1)]);
    leaf.density.set(lane, is_spare ? Vec3{} : faces[f].density);
    leaf.sizes[lane] = is_spare ? 0 : sizes[f];
  }
  for (int f = node.begin; f < node.end; ++f)
    node.mass += mass_of(faces[f]), node.size += sizes[f], node.first += first_of(faces[f]);
}

// Turns the box along the principal axes of a sample. A flat patch then gets a flat box, which
// matters when the sites lie far off the surface.
OrientedBox Bvh::fit(const Node& node) const {
  const int stride = 1 + (node.end - node.begin) / fit_samples;
  const Vec3 anchor = faces[node.begin].corners[0];
  Scatter scatter;
  for (int f = node.begin; f < node.end; f += stride)
    for (int k = 0; k < corners; ++k) scatter.add(faces[f].corners[k] - anchor);
  const std::array<Vec3, 3> axes = principal_axes(scatter.matrix());

  const Node *first = &node, *last = &node;  // of its leaves
  while (first->children) first = &nodes[first->first_child];
  while (last->children) last = &nodes[last->first_child + last->children - 1];
  OrientedBox box{anchor, {}, {}};
  vectorised([&](auto zero) {
    using Vectors = Triples<decltype(zero)>;
    std::array<decltype(zero), 3> low{infinity, infinity, infinity},
        high{-low[0], -low[0], -low[0]};
    for (int leaf = first->data; leaf <= last->data; ++leaf) {
      for (const EightVectors& places : leaves[leaf].corners) {
        for (int lane = 0; lane < 8; lane += zero.width) {
          const Vectors arm = Vectors::load(places, lane) - Vectors::all(anchor);
          for (int k = 0; k < 3; ++k) {
            const auto along = dot(Vectors::all(axes[k]), arm);
            low[k] = min(low[k], along), high[k] = max(high[k], along);
          }
        }
      }
    }
    for (int k = 0; k < 3; ++k) {
      const double from = low[k].least(), to = high[k].most();
      box.centre += (from + to) / 2 * axes[k];
      box.axes[k] = ((to - from) / 2 + 8 * epsilon) * axes[k];
    }
  });
  double nearest = infinity;
  for (int f = node.begin; f < node.end; f += stride) {
    const Vec3 place = faces[f].at(middle());
    if (const double distance = norm2(place - box.centre); distance < nearest)
      nearest = distance, box.probe = place;
  }
  return box;
}

}  // namespace sdot
