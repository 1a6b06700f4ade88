#include "targets/surface/cells.h"

namespace sdot {
namespace {

// Sites lie within one period, so the nearest copy of each is at most one period off.
std::vector<Vec3> shifts_of(const Box<3>& box) {
  std::vector<Vec3> shifts(1);
  for (int axis = 0; axis < 3; ++axis)
    for (int k = 0, known = count(shifts); k < 2 * known && box.periodic[axis]; ++k)
      shifts.emplace_back(Vec3(shifts[k / 2]))[axis] = k % 2 ? box.size[axis] : -box.size[axis];
  return shifts;
}

std::vector<Site3> with_copies(std::vector<Site3> sites, const std::vector<Vec3>& shifts) {
  for (int k = 1, size = count(sites); k < count(shifts); ++k)
    for (int i = 0; i < size; ++i)
      sites.push_back({sites[i].position + shifts[k], sites[i].weight});
  return sites;
}

}  // namespace

SurfaceCells::SurfaceCells(const Surface& surface, std::vector<Site3> sites, const Cloud<3>& cloud,
                           int cells_per_tile, ThreadPool& pool)
    : placed(up_to(count(sites))),
      surface_(surface),
      tree_(surface.tree_for(cloud, pool)),
      cost_(cloud.cell_cost),
      size_(count(sites)),
      shifts_(shifts_of(surface.frame.box)),
      sites_(with_copies(std::move(sites), shifts_)),
      tiling_(*tree_, *cost_, sites_.data(), size_, cells_per_tile, cloud.constraint->has_balls()) {
  samples_.emplace(surface, tiling_, size_);
}

void SurfaceCells::cull_if_needed(ThreadPool& pool) {
  if (!stale_.empty()) return;
  std::vector<int> candidates;
  for (int first = 0; first < count(sites_); first += size_)
    for (const int i : placed) candidates.push_back(first + i);
  tiling_.update(std::move(candidates), pool);
  stale_.assign(tiling_.size(), 1), tiles_.resize(tiling_.size());
  pool.for_each(tiling_.size(), [&](int t) { tiles_[t].shares.clear(), samples_->forget(t); });
}

void SurfaceCells::sum_stale_tiles(ThreadPool& pool) {
  cull_if_needed(pool);
  const std::vector<int> listed = pool.select(tiling_.size(), [&](int t) { return stale_[t]; });
  if (listed.empty()) return;
  stale_.assign(tiling_.size(), 0);
  sum_tiles(listed, pool);
  pool.for_each(count(listed), [&](int k) { tiles_[listed[k]].raised.clear(); });
  facet_sums_.reset(size_, pool);
  by_rows<const FacetShare*>(count(tiles_), size_, pool, [&](int t, auto&& emit) {
    for (const FacetShare& part : tiles_[t].entries) emit(std::min(part.i, part.j), &part);
  })([&](int, const FacetShare* part) {
    FacetShare& sum = facet_sums_.between(part->i, part->j);
    sum.weight += part->weight, sum.uniform += part->uniform, sum.first += part->first;
  });
  facet_sums_.list(facets_, pool);
}

std::vector<int> SurfaceCells::owners(const std::vector<Vec3>& places, ThreadPool& pool) const {
  std::vector<int> found = owners_of(*cost_, sites_, places, pool);
  for (int& copy : found) copy = site_of(copy);
  return found;
}

}  // namespace sdot
