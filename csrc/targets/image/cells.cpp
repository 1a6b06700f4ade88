#include "targets/image/cells.h"

#include "diagrams/flips.h"
#include "diagrams/interpolate.h"
#include "targets/image/inflate.h"
#include "targets/image/integrals.h"
#include "targets/image/repair.h"

namespace sdot {

std::unique_ptr<Cells<2>> Density::cells(std::vector<Site2> sites, const Cloud<2>& cloud,
                                         Team& team) const {
  return std::make_unique<ImageCells>(*this,
                                      Diagram(box(), std::move(sites), cloud.reach, true, team),
                                      cloud.trim.target, cloud.size(), team);
}

std::unique_ptr<Cells<2>> Density::cells_after(const Cells<2>& earlier, const std::vector<int>& now,
                                               std::vector<Site2> sites, const Cloud<2>& cloud,
                                               Team& team) const {
  if (const auto* known = dynamic_cast<const ImageCells*>(&earlier))
    if (auto carried = known->diagram().carried_to(box(), sites, now, cloud.reach, team))
      return std::make_unique<ImageCells>(*this, std::move(*carried), cloud.trim.target,
                                          cloud.size(), team);
  return cells(std::move(sites), cloud, team);
}

std::unique_ptr<Cells<2>> Density::fixed_cells(Cloud<2>& cloud, Team& team) const {
  for (;;) {
    Diagram diagram(box(), cloud.sites, cloud.reach, false, team);
    // CGAL saw one period. Sites that only copies from the next one hide must go as well.
    const auto hidden = box().wraps() ? flip_to_regular(diagram, team) : std::vector<int>();
    if (hidden.empty())
      return std::make_unique<ImageCells>(*this, std::move(diagram), false, 0, team);
    for (const int k : hidden) cloud.sources[k] = -1;
    int kept = 0;
    for (int k = 0; k < cloud.size(); ++k) {
      if (cloud.sources[k] < 0) continue;
      cloud.sites[kept] = cloud.sites[k];
      cloud.sources[kept++] = cloud.sources[k];
    }
    cloud.sites.resize(kept);
    cloud.sources.resize(kept);
  }
}

std::unique_ptr<Scales> ImageCells::scales(const Claims& claims, Team& team) {
  return std::make_unique<Repair>(density_, diagram_, balls_, claims, team);
}

Integrals<2> ImageCells::integrate(Team& team) const {
  return (balls_ ? integrate_in_discs : sdot::integrate)(density_, diagram_, team);
}

std::unique_ptr<Cells<2>> ImageCells::refined(const Integrals<2>& integrals,
                                              std::vector<Site2> sites,
                                              const std::vector<int>& kept, int group, bool timid,
                                              Team& team) const {
  std::vector<Vec2> slopes(diagram_.size(), {NAN, NAN});  // for cells without mass
  for (int k = 0; k < diagram_.size(); ++k)
    if (const Moments<2>& cell = integrals.cells[k]; cell.mass > 0)
      slopes[k] = 2 * (diagram_.site(k).position - cell.first / cell.mass);
  const auto guess = [&](int i) {
    const int k = i / group;
    sites[i].weight = kept[k] == i ? diagram_.site(k).weight
                                   : interpolate(diagram_, slopes, sites[i].position, k, timid);
  };
  team.for_each(count(sites), guess, 512);
  return std::make_unique<ImageCells>(
      exact_, Diagram(diagram_, std::move(sites), kept, group, team), balls_, final_size_, team);
}

std::vector<int> ImageCells::owners(const std::vector<Vec2>& places, Team& team) const {
  int first = 0;
  while (!diagram_.contains(first)) ++first;
  std::vector<int> found(places.size());
  team.for_ranges(count(places), block_size, [&](int begin, int end) {
    for (int k = begin, site = first; k < end; ++k)
      found[k] = site = diagram_.owner(places[k], site);
  });
  return found;
}

std::vector<Polygon> ImageCells::outlines(Team& team) const {
  const bool mirrored = density_.frame.flipped[0] != density_.frame.flipped[1];
  std::vector<Polygon> polygons(diagram_.size());
  team.for_each(diagram_.size(), [&](int k) {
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

Vec2 ImageCells::sprout(Site2& site, double mass, int& near_site, Team&) const {
  return Inflater(density_, balls_).sprout(diagram_, site, mass, near_site);
}

}  // namespace sdot
