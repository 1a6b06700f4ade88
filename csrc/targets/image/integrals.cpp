// The moments of an image over the cells and facets of a diagram.
#include "targets/image/cells.h"

#include "targets/image/discs.h"
#include "targets/image/outlines.h"
#include "targets/image/patches.h"

namespace sdot {
namespace {

// The cells from `begin` to `end`, and the facets that they stand for.
struct Run {
  void integrate_polygons(Buffer<int>& scratch) {
    Outlines outlines(
        image, diagram, vertices, end - begin, [&](int k) { return begin + k; },
        [&](int j) { return j >= begin; }, scratch);
    struct Term {
      Moments<2> flux;
      double rounding;
    };
    Buffer<Term> terms(outlines.segments.size());
    outlines.segments.for_moments([&](int k, const SegmentMoments& along) {
      terms[k] = {along.flux, rounding_of(diagram, along.flux.mass, along.line_mass)};
      add_facet(outlines.edges[k], along);
    });
    for (int k = 0; k < end - begin; ++k) {
      Moments<2> cell;
      double rounding = 0;
      for (auto side = outlines.begin(k), last = outlines.end(k); side != last; ++side) {
        cell += side->sign * terms[side->segment].flux;
        rounding += terms[side->segment].rounding;
      }
      if (cell.mass > rounding) cells[begin + k] = cell;
    }
  }

  void integrate_in_discs() {
    DiscIntegrator discs(image);
    for (int i = begin; i < end; ++i) {
      const TracedCell cell(diagram, vertices, i);
      cells[i] = discs.integrate(cell.polygon, diagram.site(i));
      for (int k = 0; k < count(cell.spokes); ++k) add_facet(cell.spokes[k], discs.side_moments[k]);
      discs.boundary.i = i, discs.boundary.j = diagram.size();
      for (const Vec2 spread : discs.boundary_spreads)
        if (discs.boundary.jacobian > 0)
          facets.push_back(discs.boundary), spreads.push_back({spread});
    }
  }

  void add_facet(int edge, const SegmentMoments& along) {
    const int i = diagram.origin(edge), j = diagram.target(edge);
    if (!stands_for_facet(diagram, edge) || i < begin || along.length == 0) return;
    const double scale = jacobian_scale(diagram, edge),
                 area = image.box().size.x * image.box().size.y;
    facets.push_back({i, j, diagram.offset(edge), along.centroid, scale * along.line_mass,
                      scale * along.length / area});
    spreads.push_back({along.spread});
  }

  const Image& image;
  const PowerDiagram& diagram;
  const Buffer<Vec2>& vertices;
  int begin, end;
  std::vector<Moments<2>>& cells;
  std::vector<Facet<2>>& facets;
  std::vector<Spreads<2>>& spreads;
};

}  // namespace

Integrals<2> ImageCells::integrate(ThreadPool& pool) {
  Buffer<Vec2> vertices;
  diagram_.find_vertices(vertices, pool);
  Buffer<int> scratch(diagram_.half_edges());
  std::vector<Moments<2>> cells(diagram_.size());
  const int grain = run_length(image_, diagram_);
  std::vector<std::vector<Facet<2>>> facets(block_count(diagram_.size(), grain));
  std::vector<std::vector<Spreads<2>>> spreads(facets.size());
  pool.for_ranges(diagram_.size(), grain, [&](int begin, int end) {
    Run run{image_,
            diagram_,
            vertices,
            begin,
            end,
            cells,
            facets[begin / grain],
            spreads[begin / grain]};
    run.facets.reserve(4 * grain), run.spreads.reserve(4 * grain);
    balls_ ? run.integrate_in_discs() : run.integrate_polygons(scratch);
  });
  return {std::move(cells), joined<Buffer<Facet<2>>>(facets, pool),
          joined<Buffer<Spreads<2>>>(spreads, pool)};
}

double ImageCells::squared_distances(const std::vector<Vec2>& points, ThreadPool& pool) const {
  const Grid& grid = image_.grid();
  // On a periodic axis, a cell may reach patches that have no nodes of their own.
  const auto node = [&](int axis, int patch, int side) {
    const Axis& along = grid.axes[axis];
    return along.pixel_of(patch + side * along.linear) + along.linear;
  };
  const auto has_mass = [&](int row) {
    const int end = grid.axes[0].nodes();
    return grid.sum_of(0, end, node(1, row, 0), 0) + grid.sum_of(0, end, node(1, row, 1), 0) > 0;
  };
  Values costs(diagram_.size());
  pool.for_ranges(diagram_.size(), run_length(image_, diagram_), [&](int begin, int end) {
    PatchIntegrator integrator(image_, diagram_, balls_, pool);
    for (int k = begin; k < end; ++k) {
      const auto squared = [&](Vec2 u) { return norm2(image_.from_grid(u) - points[k]); };
      integrator.integrate(k, squared, has_mass, [&](int row, int column, const auto& sums) {
        for (int c = 0; c < 4; ++c) {
          const int x = node(0, column, c % 2);
          costs[k] += sums[c] * grid.sum_of(x, x + 1, node(1, row, c / 2), 0);
        }
      });
    }
  });
  return pool.sum(count(costs), [&](int k) { return costs[k]; });
}

}  // namespace sdot
