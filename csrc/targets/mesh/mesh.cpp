#include "targets/mesh/mesh.h"

#include <stdexcept>

#include "targets/mesh/inflate.h"

namespace sdot {

std::shared_ptr<const Mesh> Mesh::make(MeshData given, Team& team) {
  const auto mesh = std::make_shared<Mesh>();
  const MeshData& data = mesh->data = std::move(given);
  const int faces = data.size(), corners = data.corners;
  mesh->dimension = data.dimension;
  mesh->thin_in = corners <= data.dimension ? data.dimension : 0;
  mesh->rough_tolerance = 1;  // new sites upset the masses by as much
  mesh->parameters = data.vertices.size() + data.face_values.size() + data.vertex_values.size();

  Values& sizes = mesh->sizes;
  sizes.resize(faces);
  team.for_each(faces, [&](int f) {
    if (data.vertex_of(f, 0) < 0) return;
    const Vec3 a = data.corner(f, 1) - data.corner(f, 0);
    if (corners == 2) {
      sizes[f] = norm(a);
    } else {  // an area within rounding of zero has no direction to grow in
      const Vec3 b = data.corner(f, 2) - data.corner(f, 0);
      const double twice = norm(cross(a, b));
      sizes[f] = twice > 4 * epsilon * max_norm(a) * max_norm(b) ? twice / 2 : 0;
    }
  });
  Vec3 low{infinity, infinity, infinity}, high = -1 * low;
  for (int f = 0; f < faces; ++f) {
    for (int k = 0; k < corners && sizes[f] > 0; ++k) {
      const Vec3 x = data.corner(f, k);
      for (int axis = 0; axis < 3; ++axis)
        low[axis] = std::min(low[axis], x[axis]), high[axis] = std::max(high[axis], x[axis]);
    }
  }
  if (low.x == infinity) return nullptr;
  Frame<3>& frame = mesh->frame;
  frame.corner = low;
  frame.unit = max_norm(high - low);
  frame.box.size = (high - low) / frame.unit;

  // Moments of a linear density on a simplex with c corners, from those of barycentric monomials.
  Sum size, mass, first[3], second;
  for (int f = 0; f < faces; ++f) {
    if (sizes[f] == 0) continue;
    size += sizes[f] /= corners == 2 ? frame.unit : square(frame.unit);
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
  return std::make_unique<MeshCells>(*this, hierarchy(cloud.size(), team), std::move(sites));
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
  auto finer = std::make_unique<MeshCells>(mesh_, tree_, std::move(sites));
  finer->placed_ = kept;
  return finer;
}

Vec3 MeshCells::sprout(Site3& site, double mass, Team&) const {
  MeshInflater inflater(tiling_, sites_.data());
  site.weight = sites_[0].weight;
  inflater.inflate(site, mass, 0);
  return inflater.place;
}

}  // namespace sdot
