#include "targets/mesh/mesh.h"

namespace sdot {

// In cells. Large tiles are quicker to sum over, and small ones to search for an empty cell's
// place. A cold start has many such cells, and a warm one few.
constexpr int cold_tile = 8, warm_tile = 24;

class Mesh final : public Target<3> {
 public:
  explicit Mesh(Simplices mesh) : mesh_(std::move(mesh)) {
    mesh_.describe(*this);
    takes_balls = true;
  }

  Cells<3> cells(std::vector<Site3> sites, const Cloud<3>& cloud, ThreadPool& pool) const override {
    return std::make_unique<MeshCells>(mesh_, tree_for(cloud.size(), pool), std::move(sites),
                                       cold_tile, cloud.trim.target);
  }

  // Neighbours in space need not be neighbours on the mesh, so there is nothing to interpolate
  // between. The new sites are reported as hidden, and get their weights as empty cells do.
  Cells<3> refined_cells(const Solved<3>& coarse, std::vector<Site3> sites,
                         const std::vector<int>& kept, ThreadPool&) const override {
    const auto& known = static_cast<const MeshCells&>(*coarse.cells);
    for (int i = 0; i < count(sites); ++i) sites[i].weight = known.sites_[i / cluster_size].weight;
    auto finer = std::make_unique<MeshCells>(mesh_, known.tree_, std::move(sites), cold_tile,
                                             known.tiling_.has_balls());
    finer->placed_ = kept;
    return finer;
  }

  Cells<3> moved_cells(const LaguerreCells<3>*, const std::vector<int>&, std::vector<Site3> sites,
                       const Cloud<3>& cloud, ThreadPool& pool) const override {
    return std::make_unique<MeshCells>(mesh_, tree_for(cloud.size(), pool), std::move(sites),
                                       warm_tile, cloud.trim.target);
  }

  const Simplices& simplices() const { return mesh_; }

 private:
  std::shared_ptr<const Bvh> tree_for(int cells, ThreadPool& pool) const {
    int rounded = 64;  // so that clouds of similar sizes share one
    while (rounded < cells) rounded *= 2;
    std::lock_guard lock(mutex_);
    if (latest_ && latest_->cells == rounded) return latest_;
    const MeshData& data = mesh_.data;
    const std::vector<int> kept =
        pool.select(data.size(), [&](int f) { return mesh_.sizes[f] > 0; });
    Buffer<Face> faces(kept.size());
    Buffer<Origin> origins(kept.size());
    pool.for_each(count(kept), [&](int k) {
      const int f = kept[k];
      faces[k] = {};
      for (int c = 0; c < data.corners; ++c) {
        faces[k].corners[c] = frame.to_box(data.corner(f, c));
        faces[k].density[c] = mesh_.sizes[f] * data.value(f, c) / mesh_.total_mass;
      }
      origins[k] = {f,
                    mesh_.sizes[f] / mesh_.total_size,
                    {{{1, 0, 0}, {0, 1, 0}, {0, 0, data.corners - 2.0f}}}};
    });
    return latest_ = std::make_shared<Bvh>(faces, origins, data.corners, rounded, pool);
  }

  const Simplices mesh_;
  mutable std::mutex mutex_;
  mutable std::shared_ptr<const Bvh> latest_;
};

const Simplices* simplices_of(const AnyTarget& target) {
  const auto* mesh = dynamic_cast<const Mesh*>(&target);
  return mesh ? &mesh->simplices() : nullptr;
}

std::shared_ptr<const AnyTarget> make_mesh(MeshData data, ThreadPool& pool) {
  Simplices mesh(std::move(data), pool);
  if (mesh.total_mass == 0) return nullptr;
  if (mesh.data.corners == 4) return make_tetrahedra(std::move(mesh), pool);
  return std::make_shared<Mesh>(std::move(mesh));
}

}  // namespace sdot
