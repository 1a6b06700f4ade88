// A target as curved cells need it: flat sheets, each with a grid of patches on which the density
// is bilinear. An image is one sheet, and a triangle is a sheet with one patch.
#pragma once

#include "diagrams/polygon.h"
#include "solve/target.h"

namespace sdot {

using PatchIndex = std::array<int, 2>;

// It has orthonormal coordinates of its own, whose third is the height above it.
struct Sheet {
  Vec3 turned(Vec3 v) const { return {dot(axes[0], v), dot(axes[1], v), dot(axes[2], v)}; }
  Vec3 unturned(Vec3 v) const { return combine(axes, v); }
  Vec3 place(Vec2 x) const { return origin + x.x * axes[0] + x.y * axes[1]; }
  // In these coordinates, patch (column, row) reaches from there to (column + 1, row + 1).
  Vec2 to_grid(Vec2 x) const { return {x.x * rate.x + offset.x, x.y * rate.y + offset.y}; }
  Vec2 from_grid(Vec2 u) const { return {(u.x - offset.x) / rate.x, (u.y - offset.y) / rate.y}; }
  PatchIndex patch_at(Vec2 u) const {
    return {std::clamp(int(u.x), 0, patches[0] - 1), std::clamp(int(u.y), 0, patches[1] - 1)};
  }

  int index;
  Vec3 origin;
  std::array<Vec3, 3> axes;
  Vec2 rate, offset;
  std::array<int, 2> patches;
};

// The mass for a unit area of the grid, at u from the patch's first corner.
struct BilinearPatch {
  double density(Vec2 u) const { return at_corner + u.y * down + u.x * (across + u.y * twist); }
  // Its integral along the row, from the sheet's side up to u.
  double primitive(Vec2 u) const {
    return before.x + u.y * before.y +
           u.x * (at_corner + u.y * down + 0.5 * u.x * (across + u.y * twist));
  }
  bool is_empty() const { return at_corner == 0 && across == 0 && down == 0 && twist == 0; }

  double at_corner, across, down, twist;
  Vec2 before;
};

// Integrals over part of a patch, by the area of the grid, against 1, u.x, u.y and u.x u.y.
struct PotentialMoments {
  std::array<double, 4> potential{};  // of φ
  std::array<Vec3, 3> pull{};         // of ρ ∇φ, in the box's axes and the caller's units
  double cost = 0;                    // of ρ φ
};

class Surface {
 public:
  virtual ~Surface() = default;

  virtual int sheets() const = 0;
  virtual Sheet sheet(int index) const = 0;
  virtual Polygon outline(const Sheet&) const = 0;  // counter-clockwise
  virtual BilinearPatch patch(const Sheet&, int column, int row) const = 0;
  // Adds the gradient of ∫ φ dν in the target's parameters, for part of a patch.
  virtual void add_gradient(const Sheet&, int column, int row, const PotentialMoments&,
                            double* gradient) const = 0;

  bool is_image = false;  // whose cells are outlined by polygons, and not by triangles
};

// Each is null if the target is of another kind. It refers to the target.
std::unique_ptr<Surface> surface_of_image(const AnyTarget&);
std::unique_ptr<Surface> surface_of_triangles(const AnyTarget&);

}  // namespace sdot
