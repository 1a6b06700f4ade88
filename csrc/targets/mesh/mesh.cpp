#include "targets/mesh/mesh.h"

#include "targets/smoothed/levels.h"

namespace sdot {

// In cells. Large tiles are quicker to sum over, and small ones to search for an empty cell's
// place. A cold start has many such cells, and a warm one few.
constexpr int cold_tile = 8, warm_tile = 24;

class Mesh final : public Target<3> {
 public:
  explicit Mesh(Simplices mesh) : mesh_(std::move(mesh)) {
    mesh_.describe(*this);
    takes_balls = starts_cheaply = true;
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

  std::unique_ptr<Smoothing<3>> smoothing(int cells, ThreadPool& pool) const override {
    return smoothing_of(
        *this, cells, [&](int parts) { return mesh_.point_masses(parts, pool); }, pool);
  }

  const Simplices& simplices() const { return mesh_; }

 private:
  std::shared_ptr<const Bvh> tree_for(int cells, ThreadPool& pool) const {
    int rounded = 64;  // so that clouds of similar sizes share one
    while (rounded < cells) rounded *= 2;
    std::lock_guard lock(mutex_);
    for (const auto& tree : trees_)
      if (tree->serves(rounded)) return tree;
    const auto made = std::make_shared<const Bvh>(mesh_, rounded, pool);
    const auto is_replaced = [&](const auto& tree) { return made->serves(tree->cells); };
    trees_.erase(std::remove_if(trees_.begin(), trees_.end(), is_replaced), trees_.end());
    return trees_.emplace_back(made);
  }

  const Simplices mesh_;
  mutable std::mutex mutex_;
  mutable std::vector<std::shared_ptr<const Bvh>> trees_;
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
