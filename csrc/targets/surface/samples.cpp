#include "targets/surface/samples.h"

namespace sdot {

const TileSamples::Tile& TileSamples::of(int t, Bounds& bounds) {
  Tile& tile = tiles_[t];
  if (tile.has_owners.load(std::memory_order_acquire)) return tile;
  std::lock_guard lock(tile.mutex);
  if (tile.has_owners) return tile;
  const Tiling::Region& region = tiling_.tile(t);
  const Node& node = tiling_.tree.nodes[region.node];
  if (tile.size == 0) {
    tile.samples.reserve(2 + int(node.mass / grain / 5));
    place(node, [&](Vec3 x, double mass) {
      const int lane = tile.size++ % 8;
      if (lane == 0) tile.samples.emplace_back(), tile.masses.emplace_back();
      for (int k = lane; k < (lane ? lane + 1 : 8); ++k) tile.samples.back().places.set(k, x);
      tile.masses.back()[lane] = mass;
    });
  }
  const Bounds::List all =
      bounds.assign(tiling_.sites, region.candidates, region.reference, tiling_.tree.probe(node));
  for (OwnedPlaces& some : tile.samples) {
    const std::array<int, 8> owners = bounds.owners(all, some.places);
    for (int k = 0; k < 8; ++k) some.owners.set(k, tiling_.sites[region.candidates[owners[k]]]);
  }
  tile.has_owners.store(true, std::memory_order_release);
  return tile;
}

void TileSamples::place(const Node& node, const std::function<void(Vec3, double)>& add) const {
  const Bvh& tree = tiling_.tree;
  if (node.mass == 0) return;
  if (node.mass <= grain) return add(tree.probe(node), node.mass);
  for (int k = 0; k < node.children; ++k) place(tree.nodes[node.first_child + k], add);
  for (int f = node.begin; f < node.end && !node.children; ++f)
    surface_.sample(tree, f, grain, add);
}

}  // namespace sdot
