#include "targets/mesh/simplices.h"

#include <stdexcept>

#include "base/order.h"

namespace sdot {
namespace {

// One within rounding of zero has no direction to grow in, and counts as zero.
double size_of(const MeshData& data, int face) {
  const auto edge = [&](int k) { return data.corner(face, k) - data.corner(face, 0); };
  if (data.corners == 2) return norm(edge(1));
  const Vec3 normal = cross(edge(1), edge(2));
  const double rounding = 4 * epsilon * max_norm(edge(1)) * max_norm(edge(2));
  if (data.corners == 3) return norm(normal) > rounding ? norm(normal) / 2 : 0;
  const double sixfold = std::abs(dot(normal, edge(3)));
  return sixfold > 3 * rounding * max_norm(edge(3)) ? sixfold / 6 : 0;
}

// The compensated sums of several terms for each face.
template <int N, class Terms>
std::array<double, N> precise_sums(int faces, ThreadPool& pool, Terms terms) {
  std::vector<std::array<Sum, N>> blocks(block_count(faces));
  pool.for_ranges(faces, block_size, [&](int begin, int end) {
    std::array<Sum, N> sums;
    for (int f = begin; f < end; ++f) {
      const std::array<double, N> own = terms(f);
      for (int k = 0; k < N; ++k) sums[k] += own[k];
    }
    blocks[begin / block_size] = sums;
  });
  std::array<double, N> totals;
  for (int k = 0; k < N; ++k) {
    Sum total;
    for (const auto& sums : blocks) (total += sums[k].high) += sums[k].low;
    totals[k] = total;
  }
  return totals;
}

}  // namespace

Simplices::Simplices(MeshData given, ThreadPool& pool) : data(std::move(given)) {
  const int faces = data.size(), corners = data.corners;
  sizes.resize(faces);
  pool.for_each(faces, [&](int f) { sizes[f] = data.vertex_of(f, 0) < 0 ? 0 : size_of(data, f); });
  if (!data.face_values.empty()) merge_twins(pool);
  const int vertices = count(data.vertices) / data.dimension;
  std::vector<char> is_used(vertices);
  for (int f = 0; f < faces; ++f)
    for (int k = 0; k < corners && sizes[f] > 0; ++k) is_used[data.vertex_of(f, k)] = true;
  BoundingBox span;
  for (int v = 0; v < vertices; ++v)
    if (is_used[v]) span.include(data.vertex(v));
  if (span.low.x == infinity) return;
  frame.corner = span.low;
  frame.unit = max_norm(span.size());
  frame.box.size = span.size() / frame.unit;
  places.resize(vertices);
  pool.for_each(vertices, [&](int v) { places[v] = frame.to_box(data.vertex(v)); });

  const double unit_size = std::pow(frame.unit, corners - 1);
  const auto [size, mass, x, y, z] = precise_sums<5>(faces, pool, [&](int f) {
    if (sizes[f] == 0) return std::array<double, 5>{};
    sizes[f] /= unit_size;
    const Moments<3> own = moments_of(f);
    return std::array{sizes[f], own.mass, own.first.x, own.first.y, own.first.z};
  });
  if (mass == 0) return;
  if (!(mass < infinity))
    throw std::invalid_argument("the mesh's mass overflows float64; scale its values down");
  total_size = size, total_mass = mass;
  frame.box.low = -1 * (Vec3{x, y, z} / mass);
  for (Vec3& place : places) place += frame.box.low;
  // Now about the mean. The mass may lie in a tiny part of the box, and would lose its digits
  // there.
  const auto [second, squares] = precise_sums<2>(faces, pool, [&](int f) {
    if (sizes[f] == 0) return std::array<double, 2>{};
    const Moments<3> own = moments_of(f);
    return std::array{own.second, square(own.mass / total_mass) / sizes[f]};
  });
  second_moment = second / mass, concentration = squares;
}

void Simplices::merge_twins(ThreadPool& pool) {
  const auto are_equal = [&](int a, int b) {
    for (int k = 0; k < data.corners; ++k)
      if (!(data.corner(a, k) == data.corner(b, k))) return false;
    return true;
  };
  std::vector<int> faces;
  Values keys;
  for (int f = 0; f < data.size(); ++f) {
    if (sizes[f] == 0) continue;
    faces.push_back(f), keys.push_back(0);
    for (int k = 0; k < data.corners; ++k)
      keys.back() += dot(data.corner(f, k), {0.8236 + k, 0.5672, 0.3819});  // across no likely grid
  }
  const auto order = ranked(keys, pool);
  for (int begin = 0, end; begin < count(order); begin = end) {
    const auto face = [&](int k) { return faces[order[k].second]; };
    double total = data.face_values[face(begin)];
    for (end = begin + 1; end < count(order) && order[end].first == order[begin].first &&
                          are_equal(face(begin), face(end));
         ++end)
      total += data.face_values[face(end)];
    if (end == begin + 1) continue;
    twins_.resize(data.size());
    for (int k = begin; k < end; ++k) {
      twins_[face(k)] = {k + 1 < end ? face(k + 1) : -1,
                         total ? data.face_values[face(k)] / total : 0};
      if (k > begin) sizes[face(k)] = 0;
    }
    data.face_values[face(begin)] = total;
  }
}

// Those of a linear density on a simplex follow from those of barycentric monomials.
inline Moments<3> Simplices::moments_of(int face) const {
  const int corners = data.corners;
  const double share = sizes[face] / corners;
  double values = 0, squares = 0, weighted_squares = 0;
  Vec3 sum, weighted;
  for (int k = 0; k < corners; ++k) {
    const Vec3 x = place(face, k);
    const double value = share * data.value(face, k);
    values += value, sum += x, weighted += value * x;
    squares += norm2(x), weighted_squares += value * norm2(x);
  }
  return {values, (1.0 / (corners + 1)) * (values * sum + weighted),
          (values * (norm2(sum) + squares) + 2 * (dot(weighted, sum) + weighted_squares)) /
              ((corners + 1) * (corners + 2))};
}

void Simplices::describe(Target<3>& target) const {
  target.dimension = data.dimension, target.support_dimension = data.corners - 1;
  target.basis_size = data.faces.size(), target.parameters = parameters();
  target.frame = frame, target.second_moment = second_moment;
}

Vec3 Simplices::growth(int face, int k) const {
  const Vec3 corner = data.corner(face, k), next = data.corner(face, (k + 1) % data.corners);
  if (data.corners == 2) return (corner - next) / norm2(corner - next);
  const auto beyond = [&](int steps) {
    return data.corner(face, (k + steps) % data.corners) - next;
  };
  if (data.corners == 4) {
    const Vec3 normal = cross(beyond(2), beyond(3));
    return normal / dot(normal, corner - next);
  }
  const Vec3 normal = cross(next - corner, beyond(2));
  return cross(normal, beyond(2)) / norm2(normal);
}

// A vertex carries its share of the face along, which changes the cost there, and it changes the
// face's size, which changes the mass there.
void Simplices::add_gradient(int face, double size, const FaceMeans& means,
                             double* gradient) const {
  double* const in_values = gradient + data.vertices.size();
  const double weight = size * total_size / total_mass;
  for_twins(face, [&](int twin, double share) {
    for (int k = 0; k < data.corners; ++k) {
      const std::size_t vertex = data.vertex_of(twin, k);
      const Vec3 slope = share * (means.pull[k] + means.cost * growth(face, k));
      for (int axis = 0; axis < data.dimension; ++axis)
        gradient[vertex * data.dimension + axis] += slope[axis];
      if (!data.vertex_values.empty()) in_values[vertex] += weight * means.potential[k];
      if (!data.face_values.empty()) in_values[twin] += weight * means.potential[k];
    }
  });
}

void Simplices::add_constant(double potential, double* gradient) const {
  for (int f = 0; f < data.size() && potential; ++f) {
    if (sizes[f] == 0) continue;
    FaceMeans means;
    means.potential.fill(potential / data.corners);
    means.cost = potential * moments_of(f).mass / total_mass;
    add_gradient(f, sizes[f] / total_size, means, gradient);
  }
}

}  // namespace sdot
