#include "targets/image/masses.h"

#include "targets/image/discs.h"
#include "targets/image/outlines.h"

namespace sdot {
namespace {

constexpr double least_area = epsilon / 2;  // less would be all rounding

}  // namespace

CellMasses::CellMasses(const Density& density, const Diagram& diagram, bool balls, Team& team)
    : density_(density),
      diagram_(diagram),
      team_(team),
      scratch_(diagram.half_edges()),
      rows_(diagram.size()),
      masses_(diagram.size()),
      areas_(diagram.size()),
      rounding_(diagram.size()),
      rims_(balls ? diagram.size() : 0) {
  links_.reserve(diagram.half_edges() + diagram.half_edges() / 2);
}

void CellMasses::update(const Flags& changed) {
  const int size = diagram_.size();
  if (links_used_ > 2 * diagram_.half_edges()) {  // most rows are dead
    links_used_ = 0;
    return update(Flags(size, 1));
  }
  std::vector<int> cells = up_to(size);
  int stale = 0, sides = 0;
  for (int i = 0; i < size; ++i) cells[stale] = i, stale += changed[i];
  if (8 * stale < size) {
    for (int k = 0; k < stale; ++k)
      diagram_.for_spokes(
          cells[k], [&](int edge) { vertices_[edge / 3] = diagram_.vertex(edge / 3), ++sides; });
  } else {
    diagram_.find_vertices(vertices_, team_);
    for (int k = 0; k < stale && stale < size; ++k)
      diagram_.for_spokes(cells[k], [&](int) { ++sides; });
  }
  if (stale == size) links_used_ = 0, sides = diagram_.half_edges();
  links_.resize(links_used_ + sides);
  team_.for_ranges(stale, run_length(density_, diagram_), [&](int begin, int end) {
    rims_.empty() ? update_run(&cells[begin], end - begin, changed)
                  : update_in_discs(&cells[begin], end - begin);
  });
}

void CellMasses::update_run(const int* cells, int size, const Flags& changed) {
  const int first = cells[0], last = cells[size - 1];
  Outlines outlines(
      density_, diagram_, vertices_, size, [&](int k) { return cells[k]; },
      [&](int j) { return (j >= first) & changed[std::min(j, last)]; }, scratch_);
  struct Term {
    double flux, area;
    float rounding, conductance, openness;
  };
  Buffer<Term> terms(outlines.segments.size());
  outlines.segments.for_masses([&](int k, const SegmentMass& along) {
    const double scale = conductance_scale(diagram_, outlines.edges[k]);
    terms[k] = {along.flux, along.area, float(rounding_of(diagram_, along.flux, along.line_mass)),
                float(scale * along.line_mass), float(scale * along.length)};
  });
  int at = links_used_.fetch_add(outlines.sides());
  for (int k = 0; k < size; ++k) {
    const int i = cells[k], start = at;
    double mass = 0, area = 0, rounding = 0;
    for (auto side = outlines.begin(k), end = outlines.end(k); side != end; ++side) {
      const Term& term = terms[side->segment];
      mass += side->sign * term.flux, area += side->sign * term.area, rounding += term.rounding;
      links_[at] = {side->edge, side->neighbour, term.conductance, term.openness};
      at += is_link(i, side->neighbour);
    }
    masses_[i] = mass, areas_[i] = std::max(area, least_area), rounding_[i] = rounding;
    rows_[i] = {start, at - start};
  }
}

// Each cell goes round its own outline, so that chords and arcs meet.
void CellMasses::update_in_discs(const int* cells, int size) {
  DiscIntegrator discs(density_);
  Polygon polygon;
  std::vector<int> spokes;
  for (int c = 0; c < size; ++c) {
    const int i = cells[c];
    trace_cell(diagram_, vertices_, i, polygon, spokes);
    const DiscMass found = discs.weigh(polygon, diagram_.site(i));
    masses_[i] = found.mass, areas_[i] = std::max(found.area, least_area);
    rounding_[i] = found.rounding, rims_[i] = found.rim;
    Row& row = rows_[i] = {links_used_.fetch_add(count(spokes)), 0};
    for (int k = 0; k < count(spokes); ++k) {
      const int j = diagram_.target(spokes[k]);
      const double scale = conductance_scale(diagram_, spokes[k]);
      const SegmentMass& side = discs.side_masses[k];
      if (is_link(i, j))
        links_[row.start + row.size++] = {spokes[k], j, float(scale * side.line_mass),
                                          float(scale * side.length)};
    }
  }
}

// Where each side has walked for itself, both read one result, which keeps the matrix symmetric.
const CellMasses::Link& CellMasses::agreed(const Link& link) const {
  const int twin = diagram_.twin(link.edge);
  if (twin > link.edge || (rims_.empty() && !diagram_.wraps(twin))) return link;
  const Link* other = &links_[rows_[link.neighbour].start];
  while (other->edge != twin) ++other;
  return *other;
}

void CellMasses::derivative(const Values& dampings, const Values& wanted,
                            Laplacian& laplacian) const {
  const int size = diagram_.size();
  laplacian.starts.resize(size + 1);
  for (int i = 0; i < size; ++i) laplacian.starts[i + 1] = laplacian.starts[i] + rows_[i].size;
  laplacian.neighbours.resize(laplacian.starts.back());
  laplacian.weights.resize(laplacian.starts.back());
  Buffer<double> roominess(size);
  team_.for_each(size, [&](int i) { roominess[i] = areas_[i] / wanted[i]; });
  const bool may_differ = diagram_.box().wraps() || !rims_.empty();
  team_.for_each(size, [&](int i) {
    const Link* link = &links_[rows_[i].start];
    for (int k = laplacian.starts[i], end = laplacian.starts[i + 1]; k < end; ++k, ++link) {
      const Link& read = may_differ ? agreed(*link) : *link;
      const int j = laplacian.neighbours[k] = link->neighbour;
      const double even = 2 * read.openness / (roominess[i] + roominess[j]);
      laplacian.weights[k] =
          std::max<double>(read.conductance, std::max(dampings[i], dampings[j]) * even);
    }
  });
}

}  // namespace sdot
