#include "targets/mesh/mesh.h"

#include "targets/surface/straight/cells.h"

namespace sdot {
namespace {

class Mesh final : public Surface {
 public:
  explicit Mesh(Simplices mesh) : mesh_(std::move(mesh)) {
    mesh_.describe(*this), starts_cheaply = true;
  }

  bool is_threadlike() const override {
    constexpr double least_share = 1e-3;
    double thin = 0;
    for (int f = 0; f < mesh_.data.size() && support_dimension == 2; ++f) {
      if (mesh_.sizes[f] == 0) continue;
      const double squared =
          longest_edge({mesh_.place(f, 0), mesh_.place(f, 1), mesh_.place(f, 2)}, 3).second;
      thin += 2 * mesh_.sizes[f] < thread_width * squared ? mesh_.sizes[f] : 0;
    }
    return support_dimension == 1 || thin > least_share * mesh_.total_size;
  }

  // The first axis is the longest side, so the one patch is the least rectangle around the face.
  // Barycentric coordinates stay small there, even for a sliver.
  void lay_out(const Bvh& tree, int f, Sheet& sheet) const override {
    const Face& face = tree.faces[f];
    const auto [a, squared] = longest_edge(face.corners, tree.corners);
    const int b = (a + 1) % 3, c = (a + 2) % 3;
    const double length = std::sqrt(squared) + tiny, rate = 1 / length;
    const Vec3 along = rate * (face.corners[b] - face.corners[a]);
    sheet.is_segment = tree.corners == 2;
    const double lean = sheet.is_segment ? 0 : dot(face.corners[c] - face.corners[a], along);
    Vec3 up = sheet.is_segment ? Vec3{} : face.corners[c] - face.corners[a] - lean * along;
    up -= dot(up, along) * along;
    const double height = std::max(norm(up), FlatFace::segment_width);
    if (height == FlatFace::segment_width)
      up = cross(along, std::abs(along.z) < 0.5 ? Vec3{0, 0, 1} : Vec3{1, 0, 0});
    up = 1 / (norm(up) + tiny) * up;
    sheet.face = f, sheet.origin = face.corners[a], sheet.axes = {along, up, cross(along, up)};
    sheet.corners = {{}, {length, 0}, {sheet.is_segment ? length : lean, height}};
    if (sheet.is_segment) sheet.corners.push_back({0, height});
    sheet.rate = {rate, 1 / height}, sheet.shares = {};
    auto& [at_origin, across, upwards] = sheet.shares;
    at_origin[a] = 1, across[a] = -1, across[b] = 1;
    if (!sheet.is_segment) upwards[a] = lean * rate - 1, upwards[b] = -lean * rate, upwards[c] = 1;
    const Vec3 density = (tree.corners - 1) * face.density;
    sheet.only_patch = {
        dot(density, at_origin), dot(density, across), dot(density, upwards), 0, 0, 0};
    sheet.size_per_area = (tree.corners - 1) * tree.sizes[f] * sheet.rate.x * sheet.rate.y;
  }

  // A Fibonacci lattice: evenly along one coordinate, and by the golden ratio along the other.
  void sample(const Bvh& tree, int f, double grain,
              const std::function<void(Vec3, double)>& add) const override {
    const double mass = tree.mass_of(tree.faces[f]);
    const int points = static_cast<int>(std::ceil(mass / grain));
    for (int k = 0; k < points; ++k) {
      const double along = (k + 0.5) / points, turn = 0.5 + golden_share * k,
                   across = turn - int(turn);
      const double root = tree.corners == 2 ? along : std::sqrt(along),
                   side = tree.corners == 2 ? 0 : root * across;
      add(tree.faces[f].at({1 - root, root - side, side}), mass / points);
    }
  }

  void add_gradient(const Bvh& tree, const Sheet& sheet, PatchIndex,
                    const PotentialMoments& moments, double* gradient) const override {
    const Origin& origin = tree.origins[sheet.face];
    FaceMeans means{{}, {}, moments.cost};
    for (int term = 0; term < 3; ++term) {
      const Vec3 shares = origin.at(sheet.shares[term]);
      for (int k = 0; k < 3; ++k) {
        means.pull[k] += shares[k] * moments.pull[term];
        means.potential[k] += (tree.corners - 1) * shares[k] * moments.potential[term];
      }
    }
    mesh_.add_gradient(origin.face, origin.size, means, gradient);
  }
  void add_constant(double potential, double* gradient) const override {
    mesh_.add_constant(potential, gradient);
  }

 private:
  std::shared_ptr<const Bvh> make_tree(int cells, double face_length,
                                       ThreadPool& pool) const override {
    return std::make_shared<const Bvh>(mesh_, cells, face_length, pool);
  }
  std::vector<PointMass> point_masses(int parts, ThreadPool& pool) const override {
    return mesh_.point_masses(parts, pool);
  }
  std::unique_ptr<SurfaceCells> make_cells(std::vector<Site3> sites, const Cloud<3>& cloud,
                                           int cells_per_tile, ThreadPool& pool) const override {
    if (!cloud.cost->is_quadratic)
      return Surface::make_cells(std::move(sites), cloud, cells_per_tile, pool);
    return std::make_unique<PolygonCells>(*this, mesh_, std::move(sites), cloud, cells_per_tile,
                                          pool);
  }

  const Simplices mesh_;
};

}  // namespace

std::shared_ptr<const AnyTarget> make_mesh(MeshData data, ThreadPool& pool) {
  Simplices mesh(std::move(data), pool);
  if (mesh.total_mass == 0) return nullptr;
  if (mesh.data.corners == 4) return make_tetrahedra(std::move(mesh), pool);
  return std::make_shared<Mesh>(std::move(mesh));
}

}  // namespace sdot
