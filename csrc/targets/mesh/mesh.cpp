#include "targets/mesh/mesh.h"

#include <stdexcept>

#include "targets/mesh/inflate.h"
#include "targets/mesh/tetrahedra.h"
#include "targets/solid/cells.h"

namespace sdot {
namespace {

// In cells. Large tiles are quicker to weigh, and small ones to search for a starved cell's place.
// A cold start has many such cells, and a warm one few.
constexpr int cold_tile = 3, warm_tile = 6;

// One within rounding of zero has no direction to grow in, and counts as zero.
double size_of(const MeshData& data, int face) {
  const auto edge = [&](int k) { return data.corner(face, k) - data.corner(face, 0); };
  if (data.corners == 2) return norm(edge(1));
  const Vec3 normal = cross(edge(1), edge(2));
  const double rounding = 4 * epsilon * max_norm(edge(1)) * max_norm(edge(2));
  if (data.corners == 3) return norm(normal) > rounding ? norm(normal) / 2 : 0;
  const double sixfold = std::abs(dot(normal, edge(3)));
  return sixfold > 3 * rounding * max_norm(edge(3)) ? sixfold / 6 : 0;
}

}  // namespace

std::shared_ptr<const Mesh> Mesh::make(MeshData given, Team& team) {
  const auto mesh = std::make_shared<Mesh>();
  const MeshData& data = mesh->data = std::move(given);
  const int faces = data.size(), corners = data.corners;
  mesh->dimension = data.dimension;
  mesh->thin_in = corners <= data.dimension ? data.dimension : 0;
  if (corners < 4) mesh->rough_tolerance = 1;  // new sites upset the masses by as much
  mesh->takes_balls = corners < 4;
  mesh->parameters = data.vertices.size() + data.face_values.size() + data.vertex_values.size();

  Values& sizes = mesh->sizes;
  sizes.resize(faces);
  team.for_each(faces, [&](int f) { sizes[f] = data.vertex_of(f, 0) < 0 ? 0 : size_of(data, f); });
  Span span;
  for (int f = 0; f < faces; ++f)
    for (int k = 0; k < corners && sizes[f] > 0; ++k) span.include(data.corner(f, k));
  if (span.low.x == infinity) return nullptr;
  Frame<3>& frame = mesh->frame;
  frame.corner = span.low;
  frame.unit = max_norm(span.size());
  frame.box.size = span.size() / frame.unit;

  // Moments of a linear density on a simplex with c corners, from those of barycentric monomials.
  const double unit_size = std::pow(frame.unit, corners - 1);
  Sum size, mass, first[3], second;
  for (int f = 0; f < faces; ++f) {
    if (sizes[f] == 0) continue;
    size += sizes[f] /= unit_size;
    double values = 0, squares = 0, weighted_squares = 0;
    Vec3 places, weighted;
    for (int k = 0; k < corners; ++k) {
      const Vec3 x = frame.to_box(data.corner(f, k)) - frame.box.size / 2;
      const double value = sizes[f] * data.value(f, k) / corners;
      values += value, places += x, weighted += value * x, squares += norm2(x),
          weighted_squares += value * norm2(x);
    }
    mass += values;
    for (int axis = 0; axis < 3; ++axis)
      first[axis] += (values * places[axis] + weighted[axis]) / (corners + 1);
    second +=
        (values * (norm2(places) + squares) + 2 * (dot(weighted, places) + weighted_squares)) /
        ((corners + 1) * (corners + 2));
  }
  if (mass == 0) return nullptr;
  if (!(mass < infinity))
    throw std::invalid_argument("the mesh's mass overflows float64; scale its values down");
  const Vec3 mean = Vec3{first[0], first[1], first[2]} / mass;
  frame.box.low = -1 * (mean + frame.box.size / 2);
  mesh->second_moment = second / mass - norm2(mean);
  mesh->total_size = size, mesh->total_mass = mass;
  if (corners == 4) mesh->tetrahedra_ = std::make_unique<Tetrahedra>(*mesh, team);
  return mesh;
}

Face Mesh::face(int f) const {
  Face made;
  for (int k = 0; k < data.corners; ++k) {
    made.corners[k] = frame.to_box(data.corner(f, k));
    made.density[k] = sizes[f] * data.value(f, k) / total_mass;
  }
  return made;
}

std::shared_ptr<const Hierarchy> Mesh::hierarchy(int cells, Team& team) const {
  int rounded = 64;  // so that clouds of similar sizes share one
  while (rounded < cells) rounded *= 2;
  std::lock_guard lock(mutex_);
  if (latest_ && latest_->cells == rounded) return latest_;
  const std::vector<int> kept = team.select(data.size(), [&](int f) { return sizes[f] > 0; });
  Buffer<Face> faces(kept.size());
  Buffer<Origin> origins(kept.size());
  team.for_each(count(kept), [&](int k) {
    faces[k] = face(kept[k]);
    origins[k] = {
        kept[k], sizes[kept[k]] / total_size, {{{1, 0, 0}, {0, 1, 0}, {0, 0, data.corners - 2.0}}}};
  });
  return latest_ = std::make_shared<Hierarchy>(std::move(faces), std::move(origins), data.corners,
                                               rounded, team);
}

std::unique_ptr<Cells<3>> Mesh::cells(std::vector<Site3> sites, const Cloud<3>& cloud,
                                      Team& team) const {
  if (tetrahedra_)
    return std::make_unique<SolidCells>(*tetrahedra_, std::move(sites), cloud.size(), team);
  return std::make_unique<MeshCells>(*this, hierarchy(cloud.size(), team), std::move(sites),
                                     cold_tile, cloud.trim.target);
}

std::unique_ptr<Cells<3>> Mesh::cells_after(const Cells<3>&, const std::vector<int>&,
                                            std::vector<Site3> sites, const Cloud<3>& cloud,
                                            Team& team) const {
  if (tetrahedra_) return cells(std::move(sites), cloud, team);
  return std::make_unique<MeshCells>(*this, hierarchy(cloud.size(), team), std::move(sites),
                                     warm_tile, cloud.trim.target);
}

std::unique_ptr<Cells<3>> Mesh::fixed_cells(Cloud<3>& cloud, Team& team) const {
  return cells(cloud.sites, cloud, team);
}

// The new sites get their weights as starved cells do, at the first weighing. Neighbours in space
// need not be neighbours on the mesh, so there is nothing to interpolate between.
std::unique_ptr<Cells<3>> MeshCells::refined(const Integrals<3>&, std::vector<Site3> sites,
                                             const std::vector<int>& kept, int group, bool,
                                             Team&) const {
  for (int i = 0; i < count(sites); ++i) sites[i].weight = sites_[i / group].weight;
  auto finer =
      std::make_unique<MeshCells>(mesh_, tree_, std::move(sites), cold_tile, tiling_.has_balls());
  finer->placed_ = kept;
  return finer;
}

Vec3 MeshCells::sprout(Site3& site, double mass, int&, Team&) const {
  MeshInflater inflater(tiling_, sites_.data());
  site.weight = sites_[0].weight;
  inflater.inflate(site, mass, 0);
  return inflater.place;
}

}  // namespace sdot
