#include "targets/image/cells.h"

#include "base/kd_tree.h"
#include "diagrams/disc.h"
#include "diagrams/flips.h"
#include "diagrams/interpolate.h"

namespace sdot {

Cells<2> Image::cells(std::vector<Site2> sites, const Cloud<2>& cloud, ThreadPool& pool) const {
  PowerDiagram diagram(box(), std::move(sites), cloud.reach, true, pool);
  return std::make_unique<ImageCells>(*this, std::move(diagram), cloud.constraint->has_balls());
}

Cells<2> Image::refined_cells(const Solved<2>& coarse, std::vector<Site2> sites,
                              const std::vector<int>& kept, const Cloud<2>&,
                              ThreadPool& pool) const {
  const auto& known = static_cast<const ImageCells&>(*coarse.cells);
  const PowerDiagram& diagram = known.diagram_;
  std::vector<Vec2> slopes(diagram.size(), {NAN, NAN});  // for cells without mass
  for (int k = 0; k < diagram.size(); ++k)
    if (const Moments<2>& cell = coarse.integrals.cells[k]; cell.mass > 0)
      slopes[k] = 2 * (diagram.site(k).position - cell.first / cell.mass);
  const auto guess = [&](int i) {
    const int k = i / cluster_size;
    sites[i].weight =
        kept[k] == i ? diagram.site(k).weight : interpolate(diagram, slopes, sites[i].position, k);
  };
  pool.for_each(count(sites), guess, 512);
  PowerDiagram finer(diagram, std::move(sites), kept, cluster_size, pool);
  return std::make_unique<ImageCells>(*this, std::move(finer), known.balls_);
}

Cells<2> Image::moved_cells(const LaguerreCells<2>* earlier, const std::vector<int>& now,
                            std::vector<Site2> sites, const Cloud<2>& cloud,
                            ThreadPool& pool) const {
  if (const auto* known = dynamic_cast<const ImageCells*>(earlier))
    if (auto moved = known->diagram_.moved_to(box(), sites, now, cloud.reach, pool))
      return std::make_unique<ImageCells>(*this, std::move(*moved), cloud.constraint->has_balls());
  return cells(std::move(sites), cloud, pool);
}

Cells<2> Image::fixed_cells(Cloud<2>& cloud, ThreadPool& pool) const {
  for (;;) {  // each round leaves out a site
    PowerDiagram diagram(box(), cloud.sites, cloud.reach, false, pool);
    // CGAL saw one period. Sites that only copies from the next one hide must go as well.
    Flags changed(cloud.size());
    const auto irregular = box().wraps() ? irregular_edges(diagram, pool) : std::vector<int>();
    const std::vector<int> hidden = flip_edges(diagram, irregular, changed, pool);
    if (hidden.empty()) return std::make_unique<ImageCells>(*this, std::move(diagram), false);
    const std::vector<int> kept = pool.select(
        cloud.size(), [&](int k) { return !std::binary_search(hidden.begin(), hidden.end(), k); });
    cloud.sites = permuted(cloud.sites, kept);
    cloud.sources = permuted(cloud.sources, kept), cloud.points = permuted(cloud.points, kept);
  }
}

std::vector<int> ImageCells::owners(const std::vector<Vec2>& places, ThreadPool& pool) const {
  int first = 0;
  while (!diagram_.contains(first)) ++first;
  std::vector<int> found(places.size());
  pool.for_ranges(count(places), block_size, [&](int begin, int end) {
    for (int k = begin, site = first; k < end; ++k)
      found[k] = site = diagram_.owner(places[k], site);
  });
  return found;
}

std::vector<Polygon> ImageCells::outlines(ThreadPool& pool) const {
  const bool mirrored = image_.frame.flipped[0] != image_.frame.flipped[1];
  std::vector<Polygon> polygons(diagram_.size());
  pool.for_each(diagram_.size(), [&](int k) {
    polygons[k] = diagram_.cell(k);
    if (const Site2& site = diagram_.site(k); balls_) {
      for (Vec2& corner : polygons[k]) corner -= site.position;
      polygons[k] = polygon_in_disc(polygons[k].data(), count(polygons[k]), site.weight.high);
      for (Vec2& corner : polygons[k]) corner += site.position;
    }
    if (mirrored) std::reverse(polygons[k].begin(), polygons[k].end());
  });
  return polygons;
}

}  // namespace sdot
