// The gradient in a mesh's vertices and values. A vertex carries its share of the face along, which
// changes the cost there, and changes the face's size, which changes the mass there.
#include "targets/mesh/mesh.h"

namespace sdot {
namespace {

class Differentiator : public Visiting {
 public:
  Differentiator(const Hierarchy& tree, const std::vector<Vec3>& points, const Values& levels,
                 double unit, std::vector<FaceMeans>& means)
      : tree_(tree), points_(points), levels_(levels), unit_(unit), means_(means) {}

  void open(int, const std::vector<int>& field) { field_ = field.data(); }
  void close(int, const std::vector<int>&) {}
  void whole(int f, int owner) { show_whole(tree_, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face &face = tree_.faces[f], in_origin{tree_.origins[f].corners, {}};
    FaceMeans& means = means_[f];
    const auto add = [&](Vec3 place, double weight) {
      const Vec3 shares = in_origin.at(place);
      means.add({shares.x, shares.y, shares.z, 0},
                unit_ * (face.at(place) - points_[field_[owner]]), levels_[field_[owner]], weight,
                dot(face.density, place));
    };
    // Four points, exact for a cubic.
    const Vec3 sum = a + b + c;
    add(sum / 3, -27.0 / 48 * share);
    for (const Vec3 corner : {a, b, c}) add(0.2 * sum + 0.4 * corner, 25.0 / 48 * share);
  }

 private:
  const Hierarchy& tree_;
  const std::vector<Vec3>& points_;
  const Values& levels_;
  const double unit_;
  std::vector<FaceMeans>& means_;
  const int* field_ = nullptr;
};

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

void MeshCells::differentiate(const std::vector<Vec3>& points, const Values& levels,
                              double everywhere, double* gradient, Team& team) const {
  std::vector<FaceMeans> means(tree_->faces.size());
  tiling_.sweep(up_to(tiling_.size()), sites_.data(), team,
                [&] { return Differentiator(*tree_, points, levels, mesh_.frame.unit, means); });

  std::fill_n(gradient, mesh_.parameters, 0.0);
  for (int f = 0; f < count(means); ++f) {
    const Vec3 shares = combine(tree_->origins[f].corners, tree_->middle());
    for (int k = 0; k < 3; ++k) means[f].potential[k] += everywhere * shares[k];
    means[f].cost += everywhere * tree_->mass_of(tree_->faces[f]);
    mesh_.add_gradient(tree_->origins[f].face, tree_->sizes[f], means[f], gradient);
  }
}

void Mesh::add_gradient(int face, double size, const FaceMeans& means, double* gradient) const {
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
