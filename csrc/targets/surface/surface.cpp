#include "targets/smoothed/levels.h"
#include "targets/surface/curved/cells.h"

namespace sdot {

// In cells. Large tiles are quicker to sum over, and small ones to search for an empty cell's
// place. A cold start has many such cells, and a warm one few.
constexpr int cold_tile = 8, warm_tile = 24;

Cells<3> Surface::cells(std::vector<Site3> sites, const Cloud<3>& cloud, ThreadPool& pool) const {
  return make_cells(std::move(sites), cloud, cold_tile, pool);
}

// Neighbours in space need not be neighbours on the surface, so there is nothing to interpolate
// between. The new sites are reported as hidden, and get their weights as empty cells do.
Cells<3> Surface::refined_cells(const Solved<3>& coarse, std::vector<Site3> sites,
                                const std::vector<int>& kept, const Cloud<3>& cloud,
                                ThreadPool& pool) const {
  for (int i = 0; i < count(sites); ++i)
    sites[i].weight = coarse.cells->sites()[i / cluster_size].weight;
  auto finer = make_cells(std::move(sites), cloud, cold_tile, pool);
  finer->placed = kept;
  return finer;
}

Cells<3> Surface::moved_cells(const LaguerreCells<3>*, const std::vector<int>&,
                              std::vector<Site3> sites, const Cloud<3>& cloud,
                              ThreadPool& pool) const {
  return make_cells(std::move(sites), cloud, warm_tile, pool);
}

std::unique_ptr<SurfaceCells> Surface::make_cells(std::vector<Site3> sites, const Cloud<3>& cloud,
                                                  int cells_per_tile, ThreadPool& pool) const {
  return std::make_unique<CurvedCells>(*this, std::move(sites), cloud, cells_per_tile, pool);
}

std::unique_ptr<Smoothing<3>> Surface::smoothing(const Cloud<3>& cloud, ThreadPool& pool) const {
  if (frame.box.wraps()) return nullptr;
  return smoothing_of(*this, cloud, [&](int parts) { return point_masses(parts, pool); }, pool);
}

std::shared_ptr<const Bvh> Surface::tree_for(const Cloud<3>& cloud, ThreadPool& pool) const {
  int rounded = 64;  // so that clouds of similar sizes share one
  while (rounded < cloud.size()) rounded *= 2;
  const double length = support_dimension == 1 ? 1 : cloud.cell_cost->face_length;
  std::lock_guard guard(lock_);
  Trees trees = trees_.get() ? *trees_.get() : Trees();
  for (const auto& tree : trees)
    if (tree->serves(rounded, length)) return tree;
  const auto made = make_tree(rounded, length, pool);
  const auto is_replaced = [&](const auto& tree) {
    return made->serves(tree->cells, tree->face_length);
  };
  trees.erase(std::remove_if(trees.begin(), trees.end(), is_replaced), trees.end());
  trees.push_back(made), trees_.exchange(std::make_unique<Trees>(std::move(trees)));
  return made;
}

}  // namespace sdot
