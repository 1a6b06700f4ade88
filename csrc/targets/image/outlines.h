// The sides of a run of cells, as segments to be walked.
#pragma once

#include "diagrams/power_diagram.h"
#include "targets/image/segments.h"

namespace sdot {

// Two cells of the run share a segment. One whose other cell lies elsewhere is walked there again,
// in the same direction and so to the same bits: that costs less than handing it over through
// memory. Across a seam, each cell has its own, in its own frame.
class Outlines {
 public:
  struct Side {
    int edge, neighbour;
    int segment;
    int sign;  // negative if the segment runs against the side
  };

  // For the cells cell_at(0) … cell_at(cells − 1), which rise. `in_run(j)` need only be right for
  // earlier cells. `segment_of` is scratch space, with an entry for each half-edge.
  template <class CellAt, class InRun>
  Outlines(const Image& image, const PowerDiagram& diagram, const Buffer<Vec2>& vertices, int cells,
           CellAt cell_at, InRun in_run, Buffer<int>& segment_of)
      : segments(image, 4 * cells), starts_(cells + 1) {
    sides_.resize(7 * cells);
    int size = 0;
    starts_[0] = 0;
    for (int k = 0; k < cells; ++k) {
      const int i = cell_at(k);
      diagram.for_spokes(i, [&](int edge) {
        if (size == count(sides_)) sides_.resize(2 * size);
        sides_[size++] = {edge, i, 0, 0};  // the rest is filled in below
      });
      starts_[k + 1] = size;
    }
    sides_.resize(size);

    // Without branches, half of which would be mispredicted.
    edges.resize(size + 1);
    int walked = 0;
    for (Side& side : sides_) {
      const int i = side.neighbour, j = diagram.target(side.edge), twin = diagram.twin(side.edge);
      const int forward = (j > i) | diagram.wraps(side.edge), is_new = forward | !in_run(j);
      segment_of[side.edge] = walked;
      edges[walked] = twin + forward * (side.edge - twin);
      side = {side.edge, j, twin + is_new * (side.edge - twin), 2 * forward - 1};
      walked += is_new;
    }
    for (Side& side : sides_) side.segment = segment_of[side.segment];
    edges.resize(walked);
    const auto vertex = [&](int edge) { return vertices[edge / 3] + diagram.frame_of(edge); };
    if (diagram.box().wraps())
      for (const int edge : edges) segments.add(vertex(next(diagram.twin(edge))), vertex(edge));
    else
      for (const int edge : edges)
        segments.add(vertices[diagram.twin(edge) / 3], vertices[edge / 3]);
  }

  int sides() const { return count(sides_); }
  // Of the k-th cell of the run.
  const Side* begin(int k) const { return sides_.data() + starts_[k]; }
  const Side* end(int k) const { return begin(k + 1); }

  Segments segments;
  Buffer<int> edges;  // that each segment crosses

 private:
  Buffer<int> starts_;
  Buffer<Side> sides_;
};

// How many cells make a run: enough to be worth another thread's while. No result depends on it.
inline int run_length(const Image& image, const PowerDiagram& diagram) {
  const double pixels = 1.0 * image.tables().columns * image.tables().rows;
  constexpr double patches_per_run = 5000, other_work = 15;  // the latter for each cell, in patches
  const double patches_per_cell = other_work + 3 * std::sqrt(pixels / diagram.size());
  int length = 16;
  while (length * patches_per_cell < patches_per_run) length *= 2;
  return length;
}

// An edge's term errs by its own rounding, and by the mass swept when its ends are rounded.
inline double rounding_of(const PowerDiagram& diagram, double flux, double line_mass) {
  return 8 * epsilon * (std::abs(flux) + std::min(diagram.extent(), distant) * line_mass);
}

// What turns ∫ ρ dσ along an edge into its entry in the Jacobian.
inline double jacobian_scale(const PowerDiagram& diagram, int edge) {
  return 0.5 / norm(diagram.ahead(edge).position - diagram.site(diagram.origin(edge)).position);
}

// Only one of the two half-edges of a facet does.
inline bool stands_for_facet(const PowerDiagram& diagram, int edge) {
  const int i = diagram.origin(edge), j = diagram.target(edge);
  const bool is_first = diagram.wraps(edge) ? edge < diagram.twin(edge) : i < j;
  return is_first && !diagram.is_ghost(std::max(i, j));
}

// Side k of the polygon crosses spokes[k].
struct TracedCell {
  TracedCell(const PowerDiagram& diagram, const Buffer<Vec2>& vertices, int i) {
    diagram.for_spokes(i, [&](int edge) { spokes.push_back(edge); });
    for (const int edge : spokes)
      polygon.push_back(vertices[diagram.twin(edge) / 3] +
                        diagram.frame_of(next(diagram.twin(edge))));
  }

  Polygon polygon;
  std::vector<int> spokes;
};

}  // namespace sdot
