// The gradient in a mesh's vertices and values. A vertex carries its share of the face along, which
// changes the cost there, and changes the face's size, which changes the mass there.
#include "targets/mesh/mesh.h"

namespace sdot {
namespace {

// Means over a face of the hierarchy. λ is barycentric in the caller's face, and ρ is as `Face` has
// it.
struct Means {
  std::array<Vec3, 3> pull{};  // ρ λ_k · 2 (x − z)
  Vec3 potential;              // φ λ_k
  double cost = 0;             // ρ φ
};

class Differentiator : public Visiting {
 public:
  Differentiator(const Hierarchy& tree, const std::vector<Vec3>& points, const Values& levels,
                 double unit, std::vector<Means>& means)
      : tree_(tree), points_(points), levels_(levels), unit_(unit), means_(means) {}

  void open(int, const std::vector<int>& field) { field_ = field.data(); }
  void close(int, const std::vector<int>&) {}
  void whole(int f, int owner) { show_whole(tree_, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face &face = tree_.faces[f], in_origin{tree_.origins[f].corners, {}};
    Means& means = means_[f];
    const auto add = [&](Vec3 place, double weight) {
      const Vec3 arm = unit_ * (face.at(place) - points_[field_[owner]]),
                 shares = in_origin.at(place);
      const double potential = norm2(arm) - levels_[field_[owner]],
                   mass = weight * dot(face.density, place);
      for (int k = 0; k < 3; ++k) means.pull[k] += 2 * mass * shares[k] * arm;
      means.potential += weight * potential * shares;
      means.cost += mass * potential;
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
  std::vector<Means>& means_;
  const int* field_ = nullptr;
};

// The gradient of the logarithm of a face's size in corner k.
Vec3 growth(const MeshData& data, int face, int k) {
  const Vec3 corner = data.corner(face, k), next = data.corner(face, (k + 1) % data.corners);
  if (data.corners == 2) return (corner - next) / norm2(corner - next);
  const Vec3 opposite = data.corner(face, (k + 2) % 3) - next,
             normal = cross(next - corner, opposite);
  return cross(normal, opposite) / norm2(normal);
}

}  // namespace

void MeshCells::differentiate(const std::vector<Vec3>& points, const Values& levels,
                              double* gradient, Team& team) const {
  std::vector<Means> means(tree_->faces.size());
  tiling_.sweep(up_to(tiling_.size()), sites_.data(), team,
                [&] { return Differentiator(*tree_, points, levels, mesh_.frame.unit, means); });

  const MeshData& data = mesh_.data;
  std::fill_n(gradient, mesh_.parameters, 0.0);
  double* const in_values = gradient + data.vertices.size();
  for (int f = 0; f < count(means); ++f) {
    const int face = tree_->origins[f].face;
    const double weight = tree_->sizes[f] * mesh_.total_size / mesh_.total_mass;
    for (int k = 0; k < data.corners; ++k) {
      const std::size_t vertex = data.vertex_of(face, k);
      const Vec3 slope = means[f].pull[k] + means[f].cost * growth(data, face, k);
      for (int axis = 0; axis < data.dimension; ++axis)
        gradient[vertex * data.dimension + axis] += slope[axis];
      if (!data.vertex_values.empty()) in_values[vertex] += weight * means[f].potential[k];
      if (!data.face_values.empty()) in_values[face] += weight * means[f].potential[k];
    }
  }
}

}  // namespace sdot
