#include "targets/mesh/simplices.h"

#include <stdexcept>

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

// The gradient of the logarithm of a face's size in corner k.
Vec3 growth(const MeshData& data, int face, int k) {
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

}  // namespace

Simplices::Simplices(MeshData given, ThreadPool& pool) : data(std::move(given)) {
  const int faces = data.size(), corners = data.corners;
  sizes.resize(faces);
  pool.for_each(faces, [&](int f) { sizes[f] = data.vertex_of(f, 0) < 0 ? 0 : size_of(data, f); });
  BoundingBox span;
  for (int f = 0; f < faces; ++f)
    for (int k = 0; k < corners && sizes[f] > 0; ++k) span.include(data.corner(f, k));
  if (span.low.x == infinity) return;
  frame.corner = span.low;
  frame.unit = max_norm(span.size());
  frame.box.size = span.size() / frame.unit;

  const double unit_size = std::pow(frame.unit, corners - 1);
  Sum size, mass, first[3], second;
  for (int f = 0; f < faces; ++f) {
    if (sizes[f] == 0) continue;
    size += sizes[f] /= unit_size;
    const Moments<3> moments = moments_of(f);
    mass += moments.mass;
    for (int axis = 0; axis < 3; ++axis) first[axis] += moments.first[axis];
  }
  if (mass == 0) return;
  if (!(mass < infinity))
    throw std::invalid_argument("the mesh's mass overflows float64; scale its values down");
  frame.box.low = -1 * (Vec3{first[0], first[1], first[2]} / mass);
  // Now about the mean. The mass may lie in a tiny part of the box, and would lose its digits
  // there.
  for (int f = 0; f < faces; ++f)
    if (sizes[f] > 0) second += moments_of(f).second;
  second_moment = second / mass;
  total_size = size, total_mass = mass;
}

// Those of a linear density on a simplex follow from those of barycentric monomials.
inline Moments<3> Simplices::moments_of(int face) const {
  const int corners = data.corners;
  double values = 0, squares = 0, weighted_squares = 0;
  Vec3 places, weighted;
  for (int k = 0; k < corners; ++k) {
    const Vec3 x = frame.to_box(data.corner(face, k));
    const double value = sizes[face] * data.value(face, k) / corners;
    values += value, places += x, weighted += value * x;
    squares += norm2(x), weighted_squares += value * norm2(x);
  }
  return {values, (values * places + weighted) / (corners + 1),
          (values * (norm2(places) + squares) + 2 * (dot(weighted, places) + weighted_squares)) /
              ((corners + 1) * (corners + 2))};
}

void Simplices::describe(Target<3>& target) const {
  target.dimension = data.dimension, target.support_dimension = data.corners - 1;
  target.parameters = data.vertices.size() + data.face_values.size() + data.vertex_values.size();
  target.frame = frame, target.second_moment = second_moment;
}

// A vertex carries its share of the face along, which changes the cost there, and it changes the
// face's size, which changes the mass there.
void Simplices::add_gradient(int face, double size, const FaceMeans& means,
                             double* gradient) const {
  double* const in_values = gradient + data.vertices.size();
  const double weight = size * total_size / total_mass;
  for (int k = 0; k < data.corners; ++k) {
    const std::size_t vertex = data.vertex_of(face, k);
    const Vec3 slope = means.pull[k] + means.cost * growth(data, face, k);
    for (int axis = 0; axis < data.dimension; ++axis)
      gradient[vertex * data.dimension + axis] += slope[axis];
    if (!data.vertex_values.empty()) in_values[vertex] += weight * means.potential[k];
    if (!data.face_values.empty()) in_values[face] += weight * means.potential[k];
  }
}

}  // namespace sdot
