#include "targets/mesh/samples.h"

namespace sdot {

void TileSamples::Tile::add(Vec3 place, double mass) {
  const int lane = size++ % 8;
  if (lane == 0) samples.emplace_back();
  for (int k = lane; k < (lane ? lane + 1 : 8); ++k) samples.back().places.set(k, place);
  samples.back().masses[lane] = mass;
}

const std::vector<TileSamples::EightSamples>& TileSamples::of(int t, Culler& culler) {
  Tile& tile = tiles_[t];
  if (tile.has_owners.load(std::memory_order_acquire)) return tile.samples;
  std::lock_guard lock(tile.mutex);
  if (tile.has_owners) return tile.samples;
  const Tiling::Region& region = tiling_.tile(t);
  const Node& node = tiling_.tree().nodes[region.node];
  if (tile.samples.empty())
    tile.samples.reserve(2 + int(node.mass / grain_ / 5)), place(node, tile);
  culler.assign(sites_, region.candidates, region.reference, tiling_.tree().probe(node));
  for (EightSamples& some : tile.samples) {
    some.owners = culler.owners(some.places);
    for (int k = 0; k < 8; ++k) {
      const Culler::Power& power = culler.power(some.owners[k]);
      some.powers[k] =
          dot(power.slope, some.places.get(k) - culler.origin()) + power.level + power.rounding;
      some.owners[k] = region.candidates[some.owners[k]];
    }
  }
  tile.has_owners.store(true, std::memory_order_release);
  return tile.samples;
}

void TileSamples::place(const Node& node, Tile& tile) const {
  const Bvh& tree = tiling_.tree();
  if (node.mass == 0) return;
  if (node.mass <= grain_) return tile.add(tree.probe(node), node.mass);
  if (node.children) {
    for (int k = 0; k < node.children; ++k) place(tree.nodes[node.first_child + k], tile);
    return;
  }
  for (int f = node.begin; f < node.end; ++f) {
    const double mass = tree.mass_of(tree.faces[f]);
    const int points = static_cast<int>(std::ceil(mass / grain_));
    // A Fibonacci lattice: evenly along one coordinate, and by the golden ratio along the other.
    for (int k = 0; k < points; ++k) {
      const double along = (k + 0.5) / points, turn = 0.5 + golden_share * k,
                   across = turn - int(turn);
      const double root = tree.corners == 2 ? along : std::sqrt(along),
                   side = tree.corners == 2 ? 0 : root * across;
      tile.add(tree.faces[f].at({1 - root, root - side, side}), mass / points);
    }
  }
}

Weight SampledTrial::solve(int site, const RootFinder& finder) {
  const double room = finder.bound - sites_[site].weight;
  won_.clear(), mass_ = 0;
  search.run(sites_[site], site, room, [&](int tile) { scan(tile, finder.goal); });
  if (search.rise == infinity) search.rise = won_.back().first;  // it asks for more than there is
  return search.rise < room ? sites_[site].weight + search.rise : finder.bound;
}

void SampledTrial::scan(int tile, double goal) {
  const std::vector<TileSamples::EightSamples>& all = samples_.of(tile, culler_);
  const Tiling::Region& region = tiling_.tile(tile);
  const Vec3 origin = tiling_.tree().probe(tiling_.tree().nodes[region.node]);
  const auto power = Culler::Power::of(search.site, sites_[region.reference], origin);
  const auto try_sample = [&](const TileSamples::EightSamples& some, int k) {
    const Vec3 x = some.places.get(k);
    const double rise = search.rise_at(x, PowerDifference(sites_[some.owners[k]], search.site)(x));
    if (rise > search.rise || some.masses[k] == 0) return;
    auto at = won_.emplace(won_.end());
    for (; at != won_.begin() && at[-1].first > rise; --at) *at = at[-1];
    *at = {rise, some.masses[k]};
    for (mass_ += some.masses[k]; mass_ - won_.back().second >= goal; won_.pop_back())
      mass_ -= won_.back().second;
    if (mass_ >= goal) search.rise = won_.back().first;
  };
  vectorised([&](auto zero) {
    using Lanes = decltype(zero);
    for (const TileSamples::EightSamples& some : all) {
      for (int lane = 0; lane < 8; lane += Lanes::width) {
        const Lanes least =
            power.at(Triples<Lanes>::load(some.places, lane) - Triples<Lanes>::all(origin)) -
            Lanes::load(&some.powers[lane]);
        for (unsigned near = where_less(least, Lanes(search.rise + 2 * power.rounding + tiny));
             near; near &= near - 1)
          try_sample(some, lane + __builtin_ctz(near));
      }
    }
  });
}

}  // namespace sdot
