// A face as curved cells need it, with a grid of patches on which the density is bilinear. A face
// of an image has the image's grid, and one of a mesh has a single patch.
#pragma once

#include "costs/curved.h"
#include "targets/grid.h"

namespace sdot {

using PatchIndex = std::array<int, 2>;

// The mass for a unit area of the grid, at (x, y) from the patch's first corner.
template <class Number>
struct Bilinear {
  template <class Place>
  Place density(Place x, Place y) const {
    return at_corner + y * down + x * (across + y * twist);
  }
  // Its integral along the row, from the sheet's side up to there.
  template <class Place>
  Place primitive(Place x, Place y) const {
    return before + y * before_down + x * (at_corner + y * down + 0.5 * x * (across + y * twist));
  }
  bool is_empty() const { return at_corner == 0 && across == 0 && down == 0 && twist == 0; }

  Number at_corner, across, down, twist, before, before_down;
};
using BilinearPatch = Bilinear<double>;

// Integrals over part of a patch, by the area of the grid, against 1, u.x, u.y and u.x u.y.
struct PotentialMoments {
  std::array<double, 4> potential{};  // of φ
  std::array<Vec3, 3> pull{};         // of ρ ∇φ, in the box's axes and the caller's units
  double cost = 0;                    // of ρ φ
  Vec3 unwrap;                        // from there to its periodic copy by the caller's point
};

struct Sheet : FlatFace {
  // In these coordinates, patch (column, row) reaches from there to (column + 1, row + 1).
  Vec2 to_grid(Vec2 x) const { return {x.x * rate.x + offset.x, x.y * rate.y + offset.y}; }
  Vec2 from_grid(Vec2 u) const { return {(u.x - offset.x) / rate.x, (u.y - offset.y) / rate.y}; }
  Vec2 in_patch(PatchIndex index, Vec2 x) const {
    return to_grid(x) - Vec2{1.0 * index[0], 1.0 * index[1]};
  }
  PatchIndex patch_at(Vec2 u) const {
    return {int(std::clamp(u.x, 0.0, patches[0] - 1.0)),
            int(std::clamp(u.y, 0.0, patches[1] - 1.0))};
  }

  BilinearPatch patch(PatchIndex index) const {
    if (!grid) return only_patch;
    const double* const upper = &grid->sums[grid->row_of(index[1], 0) + index[0]];
    const double a = upper[1] - upper[0];
    if (!grid->axes[0].linear) return {a, 0, 0, 0, upper[0], 0};
    const double* const lower = upper + grid->stride;
    const double b = upper[2] - upper[1], c = lower[1] - lower[0], d = lower[2] - lower[1];
    const double before = upper[0] + a / 2;
    return {a, b - a, c - a, (d - c) - (b - a), before, lower[0] + c / 2 - before};
  }

  int face = -1;             // in the tree
  double size_per_area = 0;  // as a share of the surface
  Vec2 rate, offset;
  PatchIndex patches{1, 1};
  const Grid* grid = nullptr;
  // These two are for a mesh. The barycentric coordinates are these, combined by 1, u.x and u.y.
  BilinearPatch only_patch{};
  std::array<Vec3, 3> shares;
};

}  // namespace sdot
