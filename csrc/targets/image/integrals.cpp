#include "targets/image/integrals.h"

#include "targets/image/discs.h"
#include "targets/image/outlines.h"

namespace sdot {
namespace {

Border<2> border_along(const Diagram& diagram, int edge, const SegmentMoments& along) {
  const double scale = conductance_scale(diagram, edge);
  return {diagram.origin(edge),
          diagram.target(edge),
          diagram.offset(edge),
          along.centroid,
          {along.spread},
          scale * along.line_mass,
          scale * along.length / (diagram.box().size.x * diagram.box().size.y)};
}

// Whether this half-edge stands for a border, rather than its twin or none.
bool makes_border(const Diagram& diagram, int edge) {
  const int i = diagram.origin(edge), j = diagram.target(edge);
  return (diagram.wraps(edge) ? edge < diagram.twin(edge) : i < j) &
         !diagram.is_ghost(std::max(i, j));
}

// Where the borders of each run start.
std::vector<int> border_starts(const Diagram& diagram, int grain) {
  std::vector<int> counts(diagram.size() + 4), starts(block_count(diagram.size(), grain) + 1);
  for (int edge = 0; edge < diagram.half_edges(); ++edge)
    counts[diagram.origin(edge)] += makes_border(diagram, edge);
  for (int run = 0; run + 1 < count(starts); ++run)
    starts[run + 1] =
        std::accumulate(counts.begin() + run * grain,
                        counts.begin() + std::min((run + 1) * grain, diagram.size()), starts[run]);
  return starts;
}

}  // namespace

Integrals<2> integrate(const Density& density, const Diagram& diagram, Team& team) {
  Buffer<Vec2> vertices;
  diagram.find_vertices(vertices, team);
  Buffer<int> scratch(diagram.half_edges());
  Integrals<2> integrals;
  integrals.cells.resize(diagram.size());
  const int grain = run_length(density, diagram);
  const std::vector<int> starts = border_starts(diagram, grain);
  integrals.borders.resize(starts.back());
  team.for_ranges(diagram.size(), grain, [&](int begin, int end) {
    Outlines outlines(
        density, diagram, vertices, end - begin, [&](int k) { return begin + k; },
        [&](int j) { return j >= begin; }, scratch);
    struct Term {
      Moments<2> flux;
      double rounding;
    };
    Buffer<Term> terms(outlines.segments.size());
    int at = starts[begin / grain];
    outlines.segments.for_moments([&](int k, const SegmentMoments& along) {
      const int edge = outlines.edges[k];
      terms[k] = {along.flux, rounding_of(diagram, along.flux.mass, along.line_mass)};
      if (diagram.origin(edge) >= begin && makes_border(diagram, edge))
        integrals.borders[at++] = border_along(diagram, edge, along);
    });
    for (int k = 0; k < end - begin; ++k) {
      Moments<2> cell;
      double rounding = 0;
      for (auto side = outlines.begin(k), last = outlines.end(k); side != last; ++side) {
        cell += side->sign * terms[side->segment].flux;
        rounding += terms[side->segment].rounding;
      }
      if (cell.mass > rounding) integrals.cells[begin + k] = cell;
    }
  });
  return integrals;
}

Integrals<2> integrate_in_discs(const Density& density, const Diagram& diagram, Team& team) {
  constexpr int grain = 128;
  Buffer<Vec2> vertices;
  diagram.find_vertices(vertices, team);
  Integrals<2> integrals;
  integrals.cells.resize(diagram.size());
  std::vector<std::vector<Border<2>>> parts(block_count(diagram.size(), grain));
  team.for_ranges(diagram.size(), grain, [&](int begin, int end) {
    DiscIntegrator discs(density);
    Polygon polygon;
    std::vector<int> spokes;
    std::vector<Border<2>>& borders = parts[begin / grain];
    for (int i = begin; i < end; ++i) {
      trace_cell(diagram, vertices, i, polygon, spokes);
      integrals.cells[i] = discs.integrate(polygon, diagram.site(i));
      for (int k = 0; k < count(spokes); ++k)
        if (const int j = diagram.target(spokes[k]);
            j > i && !diagram.is_ghost(j) && discs.side_moments[k].length > 0)
          borders.push_back(border_along(diagram, spokes[k], discs.side_moments[k]));
      for (Border<2> rim : discs.rim)
        if (rim.conductance > 0) rim.i = i, rim.j = diagram.size(), borders.push_back(rim);
    }
  });
  integrals.borders = joined(parts, team);
  return integrals;
}

}  // namespace sdot
