#include "targets/smoothed/soft_cells.h"

namespace sdot {
namespace {

constexpr double usual_link = 0.03;  // of a cell's mass, shared with a neighbour; for the damping
constexpr double float_rounding = 1e-6;
constexpr int tiles_per_task = 32;
constexpr double log_of_two = 0.6931471805599453;

}  // namespace

SoftCells::SoftCells(const Quadrature& quadrature, const Cost& cost, std::vector<Site3>& sites,
                     const Values& prescribed, double with_blur, const Resolution& resolution,
                     ThreadPool& pool)
    : blur(with_blur),
      quadrature_(quadrature),
      cost_(cost),
      curved_(dynamic_cast<const CurvedCost*>(&cost)),
      sites_(sites),
      size_(count(sites)),
      pool_(pool),
      per_power_(1 / (blur * log_of_two)),
      margin_(resolution.margin * blur),
      least_share_(resolution.least_share),
      candidates_(quadrature, cost, margin_),
      tiles_(quadrature.tiles.size()),
      reached_(size_),
      homes_(size_) {
  sizes = rounding = prescribed;
  for (double& error : rounding) error *= float_rounding;
}

void SoftCells::set_weights(const std::vector<Weight>& weights) {
  for (int i = 0; i < size_; ++i) sites_[i].weight = weights[i];
  is_culled_ = false;
}

void SoftCells::raise(int i, Weight weight) {
  sites_[i].weight = weight;
  for (const int t : reached_[i]) {
    std::vector<int>& listed = candidates_.of(t);
    if (std::find(listed.begin(), listed.end(), i) == listed.end()) listed.push_back(i);
    tiles_[t].is_stale = true;
  }
}

inline Sixteen SoftCells::bits(int t, const Site3& site) const {
  const Quadrature::Tile& tile = quadrature_.tiles[t];
  const Site3& reference = candidates_.reference(t);
  Sixteen found;
  if (curved_) {
    constexpr int size = Quadrature::tile_size;
    const Vec3 arm = tile.origin - site.position;
    const auto along = [&](int axis, int k) {
      return arm[axis] + reinterpret_cast<const float*>(&tile.arms[axis])[k];
    };
    double squares[size], costs[size], slopes[size];
#pragma GCC unroll 1  // as loops, these become vector instructions
    for (int k = 0; k < size; ++k)
      squares[k] = square(along(0, k)) + square(along(1, k)) + square(along(2, k)) + least_square;
    curved_->at_all(squares, size, costs, slopes);
    const double level = cost_.at(norm2(tile.origin - reference.position) + least_square).value +
                         (site.weight - reference.weight);
#pragma GCC unroll 1
    for (int k = 0; k < size; ++k)
      reinterpret_cast<float*>(&found)[k] = float(per_power_ * (costs[k] - level));
    return found;
  }
  const Vec3 way = per_power_ * (reference.position - site.position);
  const float level = float(dot(way, 2 * tile.origin - reference.position - site.position) -
                            per_power_ * (site.weight.high - reference.weight.high));
  const float x = float(2 * way.x), y = float(2 * way.y), z = float(2 * way.z);
  for (int h : {0, 1})
    found[h] = level + x * tile.arms[0][h] + y * tile.arms[1][h] + z * tile.arms[2][h];
  return found;
}

inline void SoftCells::share_out(int t) {
  TileShares& tile = tiles_[t];
  const Sixteen roots = quadrature_.tiles[t].roots;
  const std::vector<int>& candidates = candidates_.of(t);
  const int listed = count(candidates);
  tile.shares.clear(), tile.shares.reserve((listed + 7) | 15), tile.shares.resize(listed + 7);
  Share* const shares = tile.shares.data();
  Sixteen least{Floats{} + INFINITY, Floats{} + INFINITY}, total{};
  for (int k = 0; k < listed; ++k) {
    const Sixteen own = shares[k].scaled = bits(t, sites_[candidates[k]]);
    for (int h : {0, 1}) least[h] = min(least[h], own[h]);
  }
  for (int k = 0; k < listed; ++k)
    for (int h : {0, 1})
      total[h] += shares[k].scaled[h] = power_of_two(least[h] - shares[k].scaled[h]);
  const Sixteen scale{roots[0] / total[0], roots[1] / total[1]};
  for (int k = listed; k < listed + 7; ++k) shares[k].scaled = {};
  int kept = 0;
  for (int first = 0; first < listed; first += 8) {
    Floats parts[8];
    for (int k = 0; k < 8; ++k) {
      Sixteen& own = shares[first + k].scaled;
      for (int h : {0, 1}) own[h] *= scale[h];
      parts[k] = own[0] * roots[0] + own[1] * roots[1];
    }
    const Floats sums = sums_of(parts);
    for (int k = first; k < std::min(first + 8, listed); ++k) {
      const int i = candidates[k];
      // Member by member, since a copy of the whole would wait for its narrower parts.
      for (int h : {0, 1}) shares[kept].scaled[h] = shares[k].scaled[h];
      shares[kept].mass = sums[k - first], shares[kept].site = i;
      kept += sums[k - first] > least_share_ * sizes[i];
    }
  }
  tile.shares.resize(kept);
  tile.least = least, tile.scale = {scale[0] * roots[0], scale[1] * roots[1]},
  tile.is_stale = false;
}

void SoftCells::measure() {
  const bool is_new = !std::exchange(is_culled_, true);
  if (is_new) candidates_.update(sites_, pool_);
  pool_.for_ranges(count(tiles_), tiles_per_task, [&](int begin, int end) {
    vectorised([&] {
      for (int t = begin; t < end; ++t)
        if (is_new || tiles_[t].is_stale) share_out(t);
    });
  });
  masses.assign(size_, 0);
  using Part = std::pair<int, float>;  // a tile, and the mass in it
  by_rows<Part>(count(tiles_), size_, pool_, [&](int t, auto&& emit) {
    for (const Share& share : tiles_[t].shares) emit(share.site, Part{t, share.mass});
  })([&](int i, Part part) {
    homes_[i] = part.second > masses[i] ? part.first : homes_[i], masses[i] += part.second;
  });
}

// Σ_k ν_k P_ki P_kj over one tile, for the pairs that matter.
inline void SoftCells::add_links(int t, std::vector<GraphEdge>& links, int& found) const {
  const Share* const shares = tiles_[t].shares.data();
  const int size = count(tiles_[t].shares);
  if (count(links) <= found + size * size / 2) links.resize(2 * found + size * size);
  for (int a = 0; a + 1 < size; ++a) {
    const Share own = shares[a];
    const float least = float(least_share_ * sizes[own.site]);
    for (int first = a + 1; first < size && own.mass > least; first += 8) {
      Floats products[8];
      for (int k = 0; k < 8; ++k) {
        const Sixteen& other = shares[std::min(first + k, size - 1)].scaled;
        products[k] = own.scaled[0] * other[0] + own.scaled[1] * other[1];
      }
      const Floats weights = sums_of(products);
      for (unsigned strong = where_above(weights, least) & ((1u << std::min(size - first, 8)) - 1);
           strong; strong &= strong - 1) {
        const int k = __builtin_ctz(strong);
        links[found++] = {own.site, shares[first + k].site, weights[k]};
      }
    }
  }
}

void SoftCells::jacobian(Jacobian& jacobian) {
  std::vector<std::vector<GraphEdge>> links(block_count(count(tiles_), tiles_per_task));
  pool_.for_ranges(count(tiles_), tiles_per_task, [&](int begin, int end) {
    int found = 0;
    vectorised([&] {
      for (int t = begin; t < end; ++t) add_links(t, links[begin / tiles_per_task], found);
    });
    links[begin / tiles_per_task].resize(found);
  });
  sums_.reset(size_, pool_);
  by_rows<const GraphEdge*>(count(links), size_, pool_, [&](int k, auto&& emit) {
    for (const GraphEdge& link : links[k]) emit(std::min(link.i, link.j), &link);
  })([&](int, const GraphEdge* link) {
    JacobianEntry& sum = sums_.between(link->i, link->j);
    sum.weight += link->weight / blur;
    sum.uniform = std::min(sizes[link->i], sizes[link->j]) * (usual_link / blur);
  });
  // The target may be in pieces, so sites that follow each other also count as neighbours.
  pool_.for_each(size_ - 1, [&](int before) {
    const int i = before + 1;
    const Vec3 apart =
        quadrature_.tiles[homes_[i]].origin - quadrature_.tiles[homes_[i - 1]].origin;
    const Vec3 way = sites_[i].position - sites_[i - 1].position;
    const double price = 2 * std::sqrt(norm2(apart) * norm2(way)) *
                         cost_.at(norm2(apart) + norm2(way) + least_square).slope;
    double& uniform = sums_.between(i - 1, i).uniform;
    uniform = std::max(uniform, std::min(sizes[i], sizes[i - 1]) / (price + margin_));
  });
  Buffer<JacobianEntry> entries;
  sums_.list(entries, pool_);
  jacobian.assign(size_, entries, pool_);
}

class SoftCells::Trial final : public TrialCell {
 public:
  explicit Trial(SoftCells& cells) : cells_(cells), bounds_(cells.cost_.bounds()) {}

  Weight solve(int i, const RootFinder& finder) override {
    return cells_.transform(cells_.sites_[i], finder.goal, *bounds_, cells_.reached_[i]);
  }

 private:
  SoftCells& cells_;
  const std::unique_ptr<Bounds> bounds_;
};

std::unique_ptr<TrialCell> SoftCells::trial_cell() { return std::make_unique<Trial>(*this); }

double SoftCells::softness() const {
  return 1 - pool_.sum(count(tiles_), [&](int t) {
    Floats same{};
    for (const Share& share : tiles_[t].shares)
      for (int h : {0, 1}) same += share.scaled[h] * share.scaled[h];
    return double(sum_of(same));
  });
}

double SoftCells::crowding() const {
  return std::sqrt(pool_.sum(count(tiles_), [&](int t) {
    return square(count(tiles_[t].shares));
  }) / count(tiles_));
}

Weight SoftCells::transform(const Site3& site, double mass, Bounds& bounds,
                            std::vector<int>& reached) const {
  float most = -INFINITY;  // of its leads over the least power
  double lag = infinity;
  Floats sums{};  // over 2^most
  reached.clear();
  vectorised([&] {
    candidates_.search(bounds, site, lag, [&](int t) {
      const Sixteen own = bits(t, site);
      const Sixteen lead{tiles_[t].least[0] - own[0], tiles_[t].least[1] - own[1]};
      const float before = std::exchange(most, std::max(most, largest_of(max(lead[0], lead[1]))));
      sums *= power_of_two(Floats{} + (before - most));
      for (int h : {0, 1}) sums += tiles_[t].scale[h] * power_of_two(lead[h] - most);
      lag = -most / per_power_, reached.push_back(t);
    });
  });
  return site.weight + (lag + blur * std::log(mass / (sum_of(sums) + tiny)));
}

}  // namespace sdot
