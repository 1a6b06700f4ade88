#include "targets/image/integrals.h"

namespace sdot {
namespace {

constexpr int grain = 128;

struct Segment {
  int edge;
  Vec2 from, to;
};

// Appends the stretches of the boundary of cell i that it integrates, if they are `wanted`: those
// shared with a later site, and those across a seam, which each side sees in its own frame.
template <class Wanted>
void add_own_edges(const Diagram& diagram, const Buffer<Vec2>& vertices, int i, Wanted wanted,
                   std::vector<Segment>& segments) {
  const auto vertex = [&](int edge) { return vertices[edge / 3] + diagram.frame_of(edge); };
  diagram.for_spokes(i, [&](int edge) {
    if ((diagram.target(edge) > i || diagram.wraps(edge)) && wanted(diagram.target(edge)))
      segments.push_back({edge, vertex(next(diagram.twin(edge))), vertex(edge)});
  });
}

// Calls visit(edge, from, to) for each segment, with the pixels of the next ones on their way.
template <class Visit>
void for_segments(const Density& density, const std::vector<Segment>& segments, bool moments,
                  Visit visit) {
  constexpr int lead = 2;
  for (int k = -lead; k < count(segments); ++k) {
    if (k + lead < count(segments))
      density.prefetch(segments[k + lead].from, segments[k + lead].to, moments);
    if (k >= 0) visit(segments[k].edge, segments[k].from, segments[k].to);
  }
}

// An edge's term errs by its own rounding, and by the mass swept when its ends are rounded.
double rounding_of(const Diagram& diagram, double flux, double line_mass) {
  return 8 * epsilon * (std::abs(flux) + std::min(diagram.extent(), distant) * line_mass);
}

double twice_distance(const Diagram& diagram, int edge) {
  return 2 * norm(diagram.ahead(edge).position - diagram.site(diagram.origin(edge)).position);
}

double area_of(const Box2& box) { return box.size.x * box.size.y; }

bool joins_two_cells(const Diagram& diagram, int edge) {
  return !diagram.is_ghost(diagram.target(edge)) && diagram.target(edge) != diagram.origin(edge);
}

// Side k of the polygon crosses spokes[k].
void trace_cell(const Diagram& diagram, const Buffer<Vec2>& vertices, int i, Polygon& polygon,
                std::vector<int>& spokes) {
  polygon.clear(), spokes.clear();
  diagram.for_spokes(i, [&](int edge) {
    polygon.push_back(vertices[diagram.twin(edge) / 3]), spokes.push_back(edge);
  });
}

Buffer<Vec2> vertices_of(const Diagram& diagram, Team& team) {
  Buffer<Vec2> vertices(diagram.half_edges() / 3);
  team.for_each(count(vertices), [&](int t) { vertices[t] = diagram.vertex(t); }, 4 * grain);
  return vertices;
}

Border<2> border_along(const Diagram& diagram, int edge, const SegmentMoments& along) {
  const double scale = 1 / twice_distance(diagram, edge);
  return {diagram.origin(edge),
          diagram.target(edge),
          diagram.offset(edge),
          along.centroid,
          {along.spread},
          scale * along.line_mass,
          scale * along.length / area_of(diagram.box())};
}

}  // namespace

CellMasses::CellMasses(const Density& density, const Diagram& diagram, bool balls, Team& team)
    : density_(density),
      diagram_(diagram),
      team_(team),
      vertices_(diagram.half_edges() / 3),
      edges_(diagram.half_edges()),
      masses_(diagram.size()),
      areas_(diagram.size()),
      rounding_(diagram.size()),
      rims_(balls ? diagram.size() : 0),
      degrees_(diagram.size()) {}

void CellMasses::update(const Flags& changed) {
  const auto stale = [&](int i) { return diagram_.is_ghost(i) || changed[i]; };
  const std::vector<int> cells = team_.select(diagram_.size(), stale);
  const auto refresh = [&](int t) { vertices_[t] = diagram_.vertex(t); };
  if (count(cells) * 16 < diagram_.size()) {
    for (const int i : cells) diagram_.for_spokes(i, [&](int edge) { refresh(edge / 3); });
  } else {
    team_.for_each(
        count(vertices_),
        [&](int t) {
          if (stale(diagram_.origin(3 * t)) && stale(diagram_.origin(3 * t + 1))) refresh(t);
        },
        4 * grain);
  }
  if (!rims_.empty()) return update_in_discs(cells);
  team_.for_ranges(count(cells), grain, [&](int begin, int end) {
    std::vector<Segment> segments;
    segments.reserve(4 * (end - begin));
    for (int k = begin; k < end; ++k) add_own_edges(diagram_, vertices_, cells[k], stale, segments);
    for_segments(density_, segments, false, [&](int edge, Vec2 from, Vec2 to) {
      const SegmentMass along = density_.mass_along(from, to);
      const double scale = 1 / twice_distance(diagram_, edge);
      Term term{along.flux, along.area, scale * along.line_mass,
                static_cast<float>(scale * along.length),
                static_cast<float>(rounding_of(diagram_, along.flux, along.line_mass))};
      edges_[edge] = term;
      term.flux = -term.flux;
      term.area = -term.area;
      if (!diagram_.wraps(edge)) edges_[diagram_.twin(edge)] = term;
    });
  });
  team_.for_each(
      count(cells),
      [&](int k) {
        double mass = 0, area = 0, rounding = 0;
        int degree = 0;
        diagram_.for_spokes(cells[k], [&](int edge) {
          mass += edges_[edge].flux;
          area += edges_[edge].area;
          rounding += edges_[edge].rounding;
          degree += joins_two_cells(diagram_, edge);
        });
        masses_[cells[k]] = mass;
        areas_[cells[k]] = std::max(area, epsilon / 2);  // less would be all rounding
        rounding_[cells[k]] = rounding;
        degrees_[cells[k]] = degree;
      },
      4 * grain);
}

// Each cell goes round its own outline, so that chords and arcs meet.
void CellMasses::update_in_discs(const std::vector<int>& cells) {
  team_.for_ranges(count(cells), grain / 2, [&](int begin, int end) {
    DiscIntegrator discs(density_);
    Polygon polygon;
    std::vector<int> spokes;
    for (int c = begin; c < end; ++c) {
      const int i = cells[c];
      trace_cell(diagram_, vertices_, i, polygon, spokes);
      const DiscMass found = discs.weigh(polygon, diagram_.site(i));
      masses_[i] = found.mass, areas_[i] = std::max(found.area, epsilon / 2);
      rounding_[i] = found.rounding, rims_[i] = found.rim, degrees_[i] = 0;
      for (int k = 0; k < count(spokes); ++k) {
        const double scale = 1 / twice_distance(diagram_, spokes[k]);
        const SegmentMass& side = discs.side_masses[k];
        edges_[spokes[k]] = {0, 0, scale * side.line_mass, static_cast<float>(scale * side.length),
                             0};
        degrees_[i] += joins_two_cells(diagram_, spokes[k]);
      }
    }
  });
}

void CellMasses::derivative(const Values& dampings, const Values& wanted,
                            Laplacian& laplacian) const {
  laplacian.starts.resize(degrees_.size() + 1);
  std::partial_sum(degrees_.begin(), degrees_.end(), laplacian.starts.begin() + 1);
  laplacian.neighbours.resize(laplacian.starts.back());
  laplacian.weights.resize(laplacian.starts.back());
  Buffer<double> roominess(diagram_.size());
  team_.for_each(diagram_.size(), [&](int i) { roominess[i] = areas_[i] / wanted[i]; });
  team_.for_each(
      diagram_.size(),
      [&](int i) {
        int k = laplacian.starts[i];
        diagram_.for_spokes(i, [&](int edge) {
          if (!joins_two_cells(diagram_, edge)) return;
          // Where each side has its own copy, both read one, which keeps the matrix symmetric.
          const Term& term =
              edges_[diagram_.wraps(edge) || !rims_.empty() ? std::min(edge, diagram_.twin(edge))
                                                            : edge];
          const int j = laplacian.neighbours[k] = diagram_.target(edge);
          const double even = 2 * term.openness / (roominess[i] + roominess[j]);
          laplacian.weights[k++] =
              std::max(term.conductance, std::max(dampings[i], dampings[j]) * even);
        });
      },
      4 * grain);
}

Integrals<2> integrate(const Density& density, const Diagram& diagram, Team& team) {
  const Buffer<Vec2> vertices = vertices_of(diagram, team);
  struct Term {
    Moments<2> flux;
    double rounding;
  };
  Buffer<Term> terms(diagram.half_edges());
  std::vector<std::vector<Border<2>>> parts(block_count(diagram.size(), grain));
  team.for_ranges(diagram.size(), grain, [&](int begin, int end) {
    std::vector<Segment> segments;
    segments.reserve(4 * (end - begin));
    for (int i = begin; i < end; ++i)
      add_own_edges(diagram, vertices, i, [](int) { return true; }, segments);
    std::vector<Border<2>> borders;
    borders.reserve(segments.size());
    for_segments(density, segments, true, [&](int edge, Vec2 from, Vec2 to) {
      const SegmentMoments along = density.moments_along(from, to);
      const int twin = diagram.twin(edge), j = diagram.target(edge);
      terms[edge] = {along.flux, rounding_of(diagram, along.flux.mass, along.line_mass)};
      if (!diagram.wraps(edge)) terms[twin] = {-along.flux, terms[edge].rounding};
      if (along.length == 0 || diagram.is_ghost(j) || (diagram.wraps(edge) && twin < edge)) return;
      borders.push_back(border_along(diagram, edge, along));
    });
    parts[begin / grain] = std::move(borders);
  });

  Integrals<2> integrals;
  integrals.cells.resize(diagram.size());
  team.for_each(
      diagram.size(),
      [&](int i) {
        Moments<2> cell;
        double rounding = 0;
        diagram.for_spokes(i, [&](int edge) {
          cell += terms[edge].flux;
          rounding += terms[edge].rounding;
        });
        if (cell.mass > rounding) integrals.cells[i] = cell;
      },
      4 * grain);
  terms.clear();
  terms.shrink_to_fit();  // this is the peak of a solve's memory
  integrals.borders = joined(parts, team);
  return integrals;
}

Integrals<2> integrate_in_discs(const Density& density, const Diagram& diagram, Team& team) {
  const Buffer<Vec2> vertices = vertices_of(diagram, team);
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
