// An image as a surface, for the costs whose facets are curved. Its faces are halves of rectangles,
// and all have the image's own coordinates.
#include "targets/surface/surface.h"
#include "targets/image/image.h"
#include "targets/surface/curved/arcs.h"

namespace sdot {
namespace {

// Cuts are off the middle, so that they follow no line of symmetry.
constexpr double cut_share = 0.5 + 0.01 * golden_share;
constexpr double least_side = 1e-9;
constexpr double sparsest = 16;  // times the usual area of a sample

class ImageSurface final : public Surface {
 public:
  explicit ImageSurface(const Image& image) : image_(image) {
    const auto& [box, corner, flipped, unit] = image.frame;
    frame = {{in_space(box.low), in_space(box.size), {box.periodic[0], box.periodic[1], false}},
             in_space(corner),
             {flipped[0], flipped[1], false},
             unit};
    dimension = support_dimension = 2, basis_size = image.basis_size, parameters = image.parameters,
    second_moment = image.second_moment;
    is_one_sheet = true;
    sheet_.axes = {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}},
    sheet_.size_per_area = 1 / (box.size.x * box.size.y);
    sheet_.rate = image.per_pixel(), sheet_.offset = image.to_grid({});
    sheet_.patches = {image.axis(0).patches(), image.axis(1).patches()},
    sheet_.grid = &image.grid();
  }

  bool is_threadlike() const override {
    const Vec2 size = image_.box().size;
    return std::min(size.x, size.y) < thread_width * max_norm(size);
  }

  void lay_out(const Bvh& tree, int face, Sheet& sheet) const override {
    sheet = sheet_, sheet.face = face;
    for (const Vec3 corner : tree.faces[face].corners)
      sheet.corners.push_back({corner.x, corner.y});
  }

  // The first and the last corner of a face are opposite corners of its rectangle.
  void sample(const Bvh& tree, int face, double grain,
              const std::function<void(Vec3, double)>& add) const override {
    const auto& [a, b, c] = tree.faces[face].corners;
    bool has_any = false;
    spread({std::min(a.x, c.x), std::min(a.y, c.y)}, {std::max(a.x, c.x), std::max(a.y, c.y)},
           grain, [&, &from = a, &to = c](Vec3 x, double mass) {
             if (cross(from - to, x - to).z > 0) add(x, mass), has_any = true;
           });
    if (const double mass = tree.mass_of(tree.faces[face]); mass > 0 && !has_any)
      add((a + b + c) / 3, mass);
  }

  void add_gradient(const Bvh&, const Sheet&, PatchIndex patch, const PotentialMoments& moments,
                    double* gradient) const override {
    const auto [all, right, lower, both] = moments.potential;
    const double by_corner[] = {all - right - lower + both, right - both, lower - both, both};
    for (int c = 0; c < 4; ++c)
      gradient[image_.pixel_at(patch[0], patch[1], c)] += by_corner[c] / image_.pixel_sum();
    const Vec2 corner =
        image_.from_grid({1.0 * patch[0], 1.0 * patch[1]}) + from_space<2>(moments.unwrap);
    for (int a = 0; a < count(stretches_); ++a) {
      const auto& [way, share] = stretches_[a];
      const Vec3 shares{share.at(corner), share.slope.x / sheet_.rate.x,
                        share.slope.y / sheet_.rate.y};
      gradient[basis_size + a] += frame.unit * dot(in_space(way), combine(moments.pull, shares));
    }
  }
  void add_constant(double potential, double* gradient) const override {
    for (std::size_t p = 0; p < basis_size && potential; ++p)
      gradient[p] += potential / image_.pixel_sum();
  }

 private:
  // Row by row, since the primitive is linear across each.
  double mass_in(Vec2 low, Vec2 high) const {
    const Vec2 from = sheet_.to_grid(low), to = sheet_.to_grid(high);
    const PatchIndex first = sheet_.patch_at(from), last = sheet_.patch_at(to);
    double mass = 0;
    for (int row = first[1]; row <= last[1]; ++row) {
      const double top = std::max(from.y - row, 0.0), bottom = std::min(to.y - row, 1.0),
                   y = (top + bottom) / 2;
      mass += (bottom - top) * (sheet_.patch({last[0], row}).primitive(to.x - last[0], y) -
                                sheet_.patch({first[0], row}).primitive(from.x - first[0], y));
    }
    return mass;
  }

  // Cuts a rectangle in two until visit(low, high, mass) has dealt with each part.
  template <class Visit>
  void divide(Vec2 low, Vec2 high, double mass, const Visit& visit) const {
    const Vec2 size = high - low;
    if (visit(low, high, mass, max_norm(size) < least_side)) return;
    const int axis = size.y > size.x;
    Vec2 end = high, start = low;
    end[axis] = start[axis] = low[axis] + cut_share * size[axis];
    const double first = mass_in(low, end);
    divide(low, end, first, visit), divide(start, high, mass - first, visit);
  }

  // A rectangle that is mostly empty is cut further, since its middle may be far from its mass.
  template <class Add>
  void spread(Vec2 low, Vec2 high, double grain, const Add& add) const {
    const double most_area =
        sparsest * grain * image_.grid().elements / (sheet_.rate.x * sheet_.rate.y);
    divide(low, high, mass_in(low, high), [&](Vec2 from, Vec2 to, double mass, bool is_least) {
      if (mass < 1e-6 * grain) return true;
      if (!is_least &&
          (mass > grain || (square(max_norm(to - from)) > most_area && mass > grain / sparsest)))
        return false;
      return add(in_space((from + to) / 2), mass), true;
    });
  }

  std::vector<PointMass> point_masses(int parts, ThreadPool&) const override {
    std::vector<PointMass> found;
    spread(image_.box().low, image_.box().high(), 1.0 / parts,
           [&](Vec3 x, double mass) { found.push_back(PointMass::of(x, mass)); });
    return found;
  }

  // A face without mass is still crossed by cells, in proportion to its length.
  std::shared_ptr<const Bvh> make_tree(int cells, double face_length,
                                       ThreadPool& pool) const override {
    const double most_mass = square(face_length) / cells;
    const ArcRule rule(epsilon);
    Sheet sheet = sheet_;
    sheet.corners.resize(1);
    MeshData data{{}, {}, {}, {}, 2, 3};
    const auto add_triangle = [&](std::array<Vec2, 3> corners, double area) {
      double mass = 0;
      for (int k = 0; k < 3; ++k) {
        mass += rule.sum(sheet, {corners[k], corners[(k + 1) % 3]}).mass;
        data.faces.push_back(count(data.faces));
        data.vertices.insert(data.vertices.end(), {corners[k].x, corners[k].y});
      }
      data.face_values.push_back(mass > 8 * epsilon ? mass / area : 0);
    };
    divide(image_.box().low, image_.box().high(), 1,
           [&](Vec2 low, Vec2 high, double mass, bool is_least) {
             if (!is_least && (mass > most_mass || square(max_norm(high - low)) > 4 * most_mass))
               return false;
             const double area = (high.x - low.x) * (high.y - low.y) / 2;
             return add_triangle({{low, {high.x, low.y}, high}}, area),
                    add_triangle({{high, {low.x, high.y}, low}}, area), true;
           });
    // These faces are in the box frame already, and as small as they need to be.
    Simplices mesh(std::move(data), pool);
    for (int v = 0; v < count(mesh.places); ++v) mesh.places[v] = mesh.data.vertex(v);
    mesh.concentration = tiny;
    const auto tree = std::make_shared<Bvh>(mesh, cells, face_length, pool);
    tree->is_cut = true;
    return tree;
  }

  const Image& image_;
  const std::vector<Stretch<2>> stretches_ = image_.stretches();
  Sheet sheet_;
};

}  // namespace

const Target<3>* Image::as_surface() const {
  return surface_.get([&] { return std::make_unique<ImageSurface>(*this); }).get();
}

}  // namespace sdot
