#include "diagrams/polyhedra.h"

#include "diagrams/bounds.h"
#include "diagrams/interpolate.h"

namespace sdot {
namespace {

// Rounding could lead the walk in a circle, so each step must gain something, and they are counted.
constexpr double least_gain = 1e-12;
constexpr int max_steps = 1000;

struct Corner {
  Vec3 place;
  std::array<int, 3> neighbours;
};
using Corners = std::vector<std::vector<Corner>>;

// Where the cell of a site at z would first appear, and a cell that has that corner. This is a
// linear programme, which a walk from `owner` solves. It moves z into the frame of that cell.
const Corner& first_vertex(const Polyhedra& diagram, const Corners& corners, Vec3& z, int& owner) {
  const Corner* best = corners[owner].data();
  const auto improves = [&](int label) {
    if (label < 0) return false;
    const Vec3 way = z - diagram.site(label).position, shift = diagram.copies.shift(label);
    const Corner* const before = best;
    double reach = dot(way, best->place - shift) + least_gain * max_norm(way);
    for (const Corner& corner : corners[site_of(label)])
      if (dot(way, corner.place) > reach) reach = dot(way, corner.place), best = &corner;
    if (best != before) owner = site_of(label), z -= shift;
    return best != before;
  };
  improves(owner);
  for (int steps = 0; steps < max_steps; ++steps)
    if (const auto [a, b, c] = best->neighbours; !(improves(a) || improves(b) || improves(c)))
      break;
  return *best;
}

}  // namespace

void list_neighbours(const Cell& cell, std::vector<int>& neighbours) {
  // A counting sort by the number of corners, which puts the walls and its own copies last.
  constexpr int classes = 8;
  const auto class_of = [&](const Cell::Facet& facet) {
    return facet.neighbour < 0 || site_of(facet.neighbour) == cell.self
               ? classes
               : std::clamp(classes + 2 - facet.size, 0, classes - 1);
  };
  std::array<int, classes + 2> starts{};
  for (const Cell::Facet& facet : cell.facets) ++starts[class_of(facet) + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  const int without_walls = starts[classes];
  neighbours.reserve(cell.facets.size());  // so that growing does not double it
  neighbours.resize(cell.facets.size());
  for (const Cell::Facet& facet : cell.facets)
    neighbours[starts[class_of(facet)]++] = facet.neighbour;
  neighbours.resize(without_walls);
}

void Cell::describe() {
  facets.clear();
  corners.resize(std::max(count(corners), 3 * shape.size()));
  int first = 0;
  double cones = 0;
  shape.for_facets([&](int neighbour, const int* vertices, int size) {
    const auto [area, width] = area_and_width(
        size, [&](int k) { return corners[first + k] = as_vec(shape.vertex(vertices[k])); });
    facets.push_back({neighbour, first, size, area, width, count(facets)});
    cones += dot(area, corners[first] - corners[0]);
    first += size;
  });
  volume = std::max(cones / 3, 0.0);
}

void for_parts(const Cell& cell, const Box<3>& box,
               const std::function<void(const Cell&, Vec3)>& visit) {
  if (cell.facets.empty()) return;
  if (!box.wraps()) return visit(cell, {});
  const BoundingBox span = span_of(cell.shape);
  bool is_inside = true;
  for (int k = 0; k < 3; ++k)
    is_inside &= !box.periodic[k] || (span.low[k] >= box.low[k] && span.high[k] <= box.high()[k]);
  if (is_inside) return visit(cell, {});

  const Copies copies(box);
  Cell part;
  const auto cut = [&](int copy) {
    const Vec3 shift = copies.shift(label_of(0, copy));
    part.shape.reset(cell.shape), part.shape.number_facets();
    part.shape.move_vertices([&](int v) { return as_point(as_vec(part.shape.vertex(v)) - shift); });
    for (int k = 0; k < 3; ++k)
      if (box.periodic[k])
        part.shape.clip(half_space(k, 1, box.low[k]), -1),
            part.shape.clip(half_space(k, -1, box.high()[k]), -1);
    part.describe(), part.ball = {cell.ball.centre - shift, cell.ball.radius2};
    for (Cell::Facet& facet : part.facets)
      if ((facet.source = facet.neighbour) >= 0)
        facet.neighbour = cell.facets[facet.source].neighbour;
    if (!part.facets.empty()) visit(part, shift);
  };
  cut(0), copies.for_near(span, tiny, cut);
}

Polyhedra::Polyhedra(Parallelepiped domain, const Box<3>& box, std::vector<Site3> given, bool balls)
    : copies(box),
      has_balls(balls),
      sites(std::move(given)),
      neighbours(sites.size()),
      domain_(domain) {
  if (domain_.signed_volume() < 0) std::swap(domain_.edges[1], domain_.edges[2]);
  duals_ = inverse_of(domain_.edges), axes_.fill(-1);
  for (int k = 0; k < 3; ++k)
    for (int axis = 0; axis < 3; ++axis)
      if (box.periodic[axis] && domain_.edges[k][axis] != 0) axes_[k] = axis;
  std::vector<Polyhedron<3>::Vertex> vertices;
  for (int v = 0; v < 8; ++v) {
    Vec3 x = domain_.corner;
    for (int k = 0; k < 3; ++k)
      if (v >> k & 1) x += domain_.edges[k];
    const int second = __builtin_parity(v) ? 2 : 1, third = 3 - second;
    vertices.push_back(
        {{x.x, x.y, x.z}, {v ^ 1, v ^ 1 << second, v ^ 1 << third}, {-1 - second, -1 - third, -1}});
  }
  whole_ = Polyhedron<3>(vertices);
}

// With all of the domain that the cell could cover: half a period each way, and a box round its
// ball.
void Polyhedra::start(Cell& cell) const {
  constexpr double room = 1.01;  // so that the box does not touch the ball
  cell.shape.reset(whole_);
  if (!has_balls && !copies.box.wraps()) return;
  std::array<Vec2, 3> ranges;  // as shares of the edges
  for (int k = 0; k < 3; ++k) {
    const double middle = dot(duals_[k], cell.site.position - domain_.corner),
                 half = room * std::sqrt(cell.ball.radius2) * norm(duals_[k]);
    const Vec2 most = axes_[k] < 0 ? Vec2{0, 1} : Vec2{middle - 0.5, middle + 0.5};
    ranges[k] = {std::max(most.x, middle - half), std::min(most.y, middle + half)};
    if (!(ranges[k].x < ranges[k].y)) return cell.shape.reset({});
  }
  cell.shape.move_vertices([&](int v) {
    return as_point(domain_.corner +
                    combine(domain_.edges, {ranges[0][v & 1], ranges[1][v & 2], ranges[2][v & 4]}));
  });
}

// Across a periodic axis, what started as a wall is the facet with a copy of the site itself.
void Polyhedra::label_own_copies(Cell& cell) const {
  for (Cell::Facet& facet : cell.facets) {
    const int axis = facet.neighbour < 0 ? axes_[-1 - facet.neighbour] : -1;
    if (axis < 0) continue;
    int periods[3] = {};
    periods[axis] = cell.corners[facet.first][axis] > cell.site.position[axis] ? 1 : -1;
    facet.neighbour = label_of(cell.self, copy_at(periods[0], periods[1], periods[2]));
  }
}

void Polyhedra::clip(const Site3& site, int self, const std::vector<int>& likely, Cell& cell,
                     bool complete) const {
  cell.site = site, cell.self = self, cell.sites = sites.data();
  cell.ball = {site.position, has_balls ? std::max(site.weight.high, 0.0) : infinity};
  cell.tried = likely;
  start(cell);
  tree_.clip(sites.data(), copies, site, std::sqrt(cell.ball.radius2), self, cell.tried, complete,
             cell.shape);
  cell.describe();
  if (copies.box.wraps()) label_own_copies(cell);
}

bool Polyhedra::update(int i, Cell& cell, Search search) {
  const int known = count(neighbours[i]);
  clip(i, cell, search);
  list_neighbours(cell, neighbours[i]);
  return count(cell.tried) > known;
}

void Polyhedra::take_neighbours(const Polyhedra& earlier, const std::vector<int>& now,
                                ThreadPool& pool) {
  if (earlier.copies.box.periodic != copies.box.periodic) return;
  pool.for_each(size(), [&](int k) {
    for (int& j : neighbours[now[k]] = earlier.neighbours[k])
      j = label_of(now[site_of(j)], copy_of(j));
  });
}

std::vector<int> Polyhedra::owners(const Cost& cost, const std::vector<Vec3>& places,
                                   ThreadPool& pool) const {
  std::vector<int> found = owners_of(cost, sites, places, pool);
  if (!copies.box.wraps()) return found;
  double heaviest = -infinity;
  for (const Site3& each : sites) heaviest = std::max(heaviest, each.weight.high);
  std::array<std::vector<int>, copy_count> near;  // the places that each copy may win
  for (int k = 0; k < count(places); ++k) {
    const Site3& owner = sites[found[k]];
    const double limit = norm2(places[k] - owner.position) + (heaviest - owner.weight.high);
    copies.for_near({places[k], places[k]}, limit, [&](int copy) { near[copy].push_back(k); });
  }
  for (int copy = 1; copy < copy_count; ++copy) {
    std::vector<Vec3> moved;
    for (const int k : near[copy]) moved.push_back(places[k] - copies.shift(label_of(0, copy)));
    const std::vector<int> rivals = owners_of(cost, sites, moved, pool);
    for (int m = 0; m < count(moved); ++m) {
      const int k = near[copy][m], rival = label_of(rivals[m], copy);
      const auto [slope, level] = bisector(site(found[k]), site(rival));
      if (dot(as_vec(slope), places[k]) + level < 0) found[k] = rival;
    }
  }
  for (int& label : found) label = site_of(label);
  return found;
}

// The weight that is exact where the transport map is linear, but short of that at which the new
// cell would take another's barycenter.
void Polyhedra::interpolate(const std::vector<Vec3>& barycenters, int cluster,
                            std::vector<Site3>& further, ThreadPool& pool) const {
  Corners corners(size());
  for_cells(pool, [&](int k, const Cell& cell) {
    corners[k].resize(cell.shape.size());
    for (int v = 0; v < cell.shape.size(); ++v)
      corners[k][v] = {as_vec(cell.shape.vertex(v)), cell.shape.labels_at(v)};
  });
  const auto fewer = [](const auto& a, const auto& b) { return a.size() < b.size(); };
  const int roomiest =
      static_cast<int>(std::max_element(corners.begin(), corners.end(), fewer) - corners.begin());
  pool.for_each(
      count(further),
      [&](int i) {
        Vec3 z = further[i].position;
        int owner = i / cluster;
        further[i].weight = sites[owner].weight;
        if (z == sites[owner].position) return;
        if (corners[owner].empty()) owner = roomiest;
        z = copies.box.copy_nearest(sites[owner].position, z);
        const Corner& vertex = first_vertex(*this, corners, z, owner);
        const Vec3 place = vertex.place;
        const std::array<int, 3> around = vertex.neighbours;
        std::array<Vec3, 3> sides;
        for (int k = 0; k < 3; ++k)
          sides[k] = around[k] < 0 ? duals_[-1 - around[k]]
                                   : site(around[k]).position - sites[owner].position;
        const std::array<Vec3, 3> inverse = inverse_of(sides);

        int nearest = owner;
        double highest = infinity, smooth = 0, left = 1;
        const auto consider = [&](int k, double share) {
          const Vec3 barycenter = barycenters[site_of(k)] + copies.shift(k),
                     way = z - site(k).position;
          const double room = 2 * dot(place - barycenter, way);
          share = share > 0 ? std::min(share, left) : 0;
          highest = std::min(highest, room), smooth += share * room / 2, left -= share;
          if (norm2(way) < norm2(z - site(nearest).position)) nearest = k;
        };
        for (int k = 0; k < 3; ++k)
          if (around[k] >= 0) consider(around[k], dot(inverse[k], z - sites[owner].position));
        consider(owner, left);
        const Vec3 from = site(nearest).position;
        further[i].weight = site(nearest).weight + dot(from - z, 2 * place - (from + z));
        if (!std::isnan(smooth))
          further[i].weight += std::max(0.0, std::min(smooth, safe_share * highest));
      },
      256);
}

}  // namespace sdot
