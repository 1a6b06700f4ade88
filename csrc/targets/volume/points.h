// Quadrature points on a cell and in it, each with its patch of the grid. They serve wherever the
// vector loops over whole facets do not, as for cells that a ball cuts.
#pragma once

#include "targets/volume/volume.h"

namespace sdot {

// For a cell within the box. Each thread has its own.
class Volume::Points {
 public:
  explicit Points(const Volume& volume) : volume_(volume), grid_(volume.grid_) {}

  // Calls visit(patch, place, area) for the part of a facet in the cell's ball.
  template <class Visit>
  void on_facet(const Cell& cell, const Cell::Facet& facet, Visit visit) {
    if (!has_normal(facet.area, facet.width)) return;
    const Section section(cell.ball, facet.area / norm(facet.area), cell.corners[facet.first]);
    if (!(section.radius2 > 0)) return;
    const auto corner = [&](int k) { return volume_.to_grid(cell.corners[facet.first + k]); };
    slicer_.slice(
        facet.size, corner, volume_.patches_, [&](const Patch& patch, const Four* piece, int size) {
          polygon_.clear();
          for (int k = 0; k < size; ++k)
            polygon_.push_back(section.flat(volume_.from_grid(piece[k])));
          section.for_points(polygon_, [&](Vec3 x, double area) { visit(patch, x, area); });
        });
  }

  // The same for the part of that ball's sphere in the cell.
  template <class Visit>
  void on_sphere(const Cell& cell, Visit visit) const {
    const auto is_crossed = [&](const Polyhedron<3>& shape, Patch, Patch) {
      return reaches(shape, cell.ball) && !is_within(shape, cell.ball);
    };
    for_pieces(cell, is_crossed, [&](const Patch& patch, Polyhedron<3>& piece) {
      for_sphere_points(piece, cell.ball, [&](Vec3 x, double area) { visit(patch, x, area); });
    });
  }

  // Calls visit(patch, place, volume) for cones over the surface of each piece, from its vertex
  // zero. They are exact for degree five. Patches without mass may be left out.
  template <class Visit>
  void within(const Cell& cell, bool needs_mass, Visit visit) const {
    const auto is_wanted = [&](const Polyhedron<3>& shape, Patch first, Patch last) {
      return reaches(shape, cell.ball) && (!needs_mass || has_mass(first, last));
    };
    for_pieces(cell, is_wanted, [&](const Patch& patch, Polyhedron<3>& piece) {
      const Ball ball = is_within(piece, cell.ball) ? Ball{} : cell.ball;
      const Vec3 apex = as_vec(piece.vertex(0));
      const auto ray = [&](Vec3 end, Vec3 area) {
        const double thrice = dot(end - apex, area);
        for (const auto [at, weight] : gauss_4)
          visit(patch, apex + at * (end - apex), thrice * weight * at * at);
      };
      for_sections(piece, ball, [&](const Section& section, const Polygon& polygon, bool has_apex) {
        if (has_apex) return;
        section.for_points(polygon, [&](Vec3 x, double area) { ray(x, area * section.normal); });
      });
      for_sphere_points(piece, ball, [&](Vec3 x, double area) {
        ray(x, area / std::sqrt(ball.radius2) * (x - ball.centre));
      });
    });
  }

  // A place as seen from a patch's first corner, on the grid.
  Vec3 in_patch(const Patch& patch, Vec3 x) const {
    const Four u = volume_.to_grid(x);
    return {u[0] - patch[0], u[1] - patch[1], u[2] - patch[2]};
  }
  // The basis functions there, in the order of `Grid::node_of`.
  std::array<double, 8> hats_at(const Patch& patch, Vec3 x) const {
    const Vec3 u = in_patch(patch, x);
    std::array<double, 8> hats;
    for (int c = 0; c < 8; ++c)
      hats[c] = (c & 1 ? u.x : 1 - u.x) * (c & 2 ? u.y : 1 - u.y) * (c & 4 ? u.z : 1 - u.z);
    return hats;
  }
  double density_at(const Patch& patch, Vec3 x) const {
    const auto hats = hats_at(patch, x);
    double sum = 0;
    for (int c = 0; c < 8; ++c) {
      const auto [column, row, layer] = grid_.node_of(patch, c);
      sum += hats[c] * grid_.sum_of(column, column + 1, row, layer);
    }
    return sum / volume_.voxel_volume_;
  }

 private:
  static bool reaches(const Polyhedron<3>& shape, const Ball& ball) {
    const BoundingBox span = span_of(shape);
    Vec3 gap;
    for (int k = 0; k < 3; ++k)
      gap[k] = ball.centre[k] - std::clamp(ball.centre[k], span.low[k], span.high[k]);
    return norm2(gap) < ball.radius2;
  }

  bool has_mass(Patch first, Patch last) const {
    last = grid_.node_of(last, 7);
    for (int z = first[2]; z <= last[2]; ++z)
      for (int y = first[1]; y <= last[1]; ++y)
        if (grid_.sum_of(first[0], last[0] + 1, y, z) > 0) return true;
    return false;
  }

  template <class Keep, class Visit>
  void for_pieces(const Cell& cell, const Keep& keep, const Visit& visit) const {
    const auto [x, y, z] = volume_.patches_;
    halve(cell.shape, {}, {x - 1, y - 1, z - 1}, keep, visit);
  }

  // Halves a shape along the planes of the grid until each part lies in one patch, or is not to be
  // kept. It lies within these patches, both included.
  template <class Keep, class Visit>
  void halve(Polyhedron<3> shape, Patch first, Patch last, const Keep& keep,
             const Visit& visit) const {
    if (shape.size() == 0) return;
    BoundingBox span;
    for (int v = 0; v < shape.size(); ++v) span.include(in_patch({}, as_vec(shape.vertex(v))));
    int axis = 0;
    for (int k = 0; k < 3; ++k) {
      first[k] = std::clamp(static_cast<int>(span.low[k]), first[k], last[k]);
      last[k] = std::clamp(static_cast<int>(span.high[k]), first[k], last[k]);
      if (last[k] - first[k] > last[axis] - first[axis]) axis = k;
    }
    if (!keep(shape, first, last)) return;
    if (first == last) return visit(first, shape);

    Patch before = last, after = first;
    after[axis] = 1 + (before[axis] = (first[axis] + last[axis]) / 2);
    const Vec3 rate{volume_.rates_[0][axis], volume_.rates_[1][axis], volume_.rates_[2][axis]};
    const double level = volume_.origin_[axis] - after[axis];
    Polyhedron<3> other;
    other.reset(shape);
    shape.clip({{-rate.x, -rate.y, -rate.z}, -level}, -1);
    other.clip({{rate.x, rate.y, rate.z}, level}, -1);
    halve(std::move(shape), first, before, keep, visit);
    halve(std::move(other), after, last, keep, visit);
  }

  const Volume& volume_;
  const Grid& grid_;
  Slicer slicer_;
  Polygon polygon_;
};

}  // namespace sdot
