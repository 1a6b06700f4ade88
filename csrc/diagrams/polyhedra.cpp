#include "diagrams/polyhedra.h"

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
// linear programme, which a walk from `owner` solves.
const Corner& first_vertex(const std::vector<Site3>& sites, const Corners& corners, Vec3 z,
                           int& owner) {
  const Corner* best = corners[owner].data();
  const auto improves = [&](int k) {
    if (k < 0) return false;
    const Vec3 way = z - sites[k].position;
    const Corner* const before = best;
    double reach = dot(way, best->place) + least_gain * max_norm(way);
    for (const Corner& corner : corners[k])
      if (dot(way, corner.place) > reach) reach = dot(way, corner.place), best = &corner, owner = k;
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
  // A counting sort by the number of corners, which puts the walls last.
  constexpr int classes = 8;
  const auto class_of = [](const Cell::Facet& facet) {
    return facet.neighbour < 0 ? classes : std::clamp(classes + 2 - facet.size, 0, classes - 1);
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

Polyhedra::Polyhedra(Parallelepiped domain, std::vector<Site3> given)
    : sites(std::move(given)), neighbours(sites.size()), domain_(domain) {
  if (domain_.signed_volume() < 0) std::swap(domain_.edges[1], domain_.edges[2]);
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

void Polyhedra::clip(const Site3& site, int self, const std::vector<int>& likely, Cell& cell,
                     bool complete) const {
  cell.site = site, cell.self = self, cell.sites = sites.data();
  cell.tried = likely;
  cell.shape.reset(whole_);
  tree_.clip(sites.data(), site, self, cell.tried, complete, cell.shape);
  cell.facets.clear();
  cell.corners.resize(std::max(count(cell.corners), 3 * cell.shape.size()));
  int first = 0;
  double cones = 0;
  cell.shape.for_facets([&](int neighbour, const int* vertices, int size) {
    Vec3* const corners = &cell.corners[first];
    const Vec3 apex = corners[0] = as_vec(cell.shape.vertex(vertices[0]));
    Vec3 twice, last;
    double width = 0;
    for (int k = 1; k < size; ++k) {
      const Vec3 arm = (corners[k] = as_vec(cell.shape.vertex(vertices[k]))) - apex;
      twice += cross(last, arm), last = arm, width = std::max(width, max_norm(arm));
    }
    cell.facets.push_back({neighbour, first, size, 0.5 * twice, width});
    cones += dot(twice, apex - cell.corners[0]);
    first += size;
  });
  cell.volume = std::max(cones / 6, 0.0);
}

bool Polyhedra::update(int i, Cell& cell, Search search) {
  const int known = count(neighbours[i]);
  clip(i, cell, search);
  list_neighbours(cell, neighbours[i]);
  return count(cell.tried) > known;
}

void Polyhedra::take_neighbours(const Polyhedra& earlier, const std::vector<int>& now,
                                ThreadPool& pool) {
  pool.for_each(size(), [&](int k) {
    for (int& j : neighbours[now[k]] = earlier.neighbours[k]) j = now[j];
  });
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
  const std::array<Vec3, 3> walls = inverse_of(domain_.edges);
  pool.for_each(
      count(further),
      [&](int i) {
        const Vec3 z = further[i].position;
        int owner = i / cluster;
        further[i].weight = sites[owner].weight;
        if (z == sites[owner].position) return;
        if (corners[owner].empty()) owner = roomiest;
        const Corner& vertex = first_vertex(sites, corners, z, owner);
        const Vec3 place = vertex.place;
        const std::array<int, 3> around = vertex.neighbours;
        std::array<Vec3, 3> sides;
        for (int k = 0; k < 3; ++k)
          sides[k] = around[k] < 0 ? walls[-1 - around[k]]
                                   : sites[around[k]].position - sites[owner].position;
        const std::array<Vec3, 3> inverse = inverse_of(sides);

        int nearest = owner;
        double highest = infinity, smooth = 0, left = 1;
        const auto consider = [&](int k, double share) {
          const double room = 2 * dot(place - barycenters[k], z - sites[k].position);
          share = share > 0 ? std::min(share, left) : 0;
          highest = std::min(highest, room), smooth += share * room / 2, left -= share;
          if (norm2(z - sites[k].position) < norm2(z - sites[nearest].position)) nearest = k;
        };
        for (int k = 0; k < 3; ++k)
          if (around[k] >= 0) consider(around[k], dot(inverse[k], z - sites[owner].position));
        consider(owner, left);
        const Vec3 from = sites[nearest].position;
        further[i].weight = sites[nearest].weight + dot(from - z, 2 * place - (from + z));
        if (!std::isnan(smooth))
          further[i].weight += std::max(0.0, std::min(smooth, safe_share * highest));
      },
      256);
}

}  // namespace sdot
