#include "targets/solid/cells.h"

namespace sdot {

std::unique_ptr<SolidCells> Solid::make_cells(std::vector<Site3> sites, bool balls) const {
  return std::make_unique<SolidCells>(*this, std::move(sites), balls);
}

Cells<3> Solid::cells(std::vector<Site3> sites, const Cloud<3>& cloud, ThreadPool&) const {
  return make_cells(std::move(sites), cloud.constraint->has_balls());
}

Cells<3> Solid::refined_cells(const Solved<3>& coarse, std::vector<Site3> sites,
                              const std::vector<int>&, const Cloud<3>& cloud,
                              ThreadPool& pool) const {
  std::vector<Vec3> barycenters;
  for (const Moments<3>& cell : coarse.integrals.cells)
    barycenters.push_back(cell.first / cell.mass);
  const Polyhedra& diagram = static_cast<const SolidCells&>(*coarse.cells).diagram_;
  std::optional<Polyhedra> without_balls;  // so that its cells leave no gaps
  if (diagram.has_balls) without_balls.emplace(domain, frame.box, diagram.sites, false).refit(pool);
  (without_balls ? *without_balls : diagram).interpolate(barycenters, cluster_size, sites, pool);
  return cells(std::move(sites), cloud, pool);
}

Cells<3> Solid::moved_cells(const LaguerreCells<3>* earlier, const std::vector<int>& now,
                            std::vector<Site3> sites, const Cloud<3>& cloud,
                            ThreadPool& pool) const {
  auto moved = make_cells(std::move(sites), cloud.constraint->has_balls());
  if (const auto* known = dynamic_cast<const SolidCells*>(earlier))
    moved->diagram_.take_neighbours(known->diagram_, now, pool);
  return moved;
}

// The sides of all cells would take more memory than anything else, so a large diagram is done in
// runs. A cell that meets an earlier run finds no twin there, and integrates all its facets.
Integrals<3> SolidCells::integrate(ThreadPool& pool) {
  DiagramIntegrator<Moments<3>> integrator(solid_, diagram_, pool);
  const int size = diagram_.size(), run = size > many_sites ? many_sites / 4 : size;
  constexpr std::size_t facets_per_cell = 9;  // more than usual; only what is used takes memory
  Integrals<3> integrals;
  if (run < size) diagram_.refit(pool), integrals.facets.reserve(facets_per_cell * size);
  for (int begin = 0; begin < size; begin += run) {
    const int end = std::min(begin + run, size), before = count(integrals.facets);
    std::vector<int> cells(end - begin);
    std::iota(cells.begin(), cells.end(), begin);
    run < size ? void(integrator.clip(cells)) : integrator.clip_all();
    diagram_.is_current |= end == size;
    integrator.add_up(cells);
    const std::vector<int> starts = integrator.starts(begin, end);
    integrals.facets.reserve(before + starts.back() + integrator.boundaries.size());
    integrals.facets.resize(before + starts.back());
    pool.for_each(end - begin, [&](int at) {
      const int i = begin + at;
      if (integrator.amounts[i].mass <= integrator.rounding[i]) integrator.amounts[i] = {};
      for (int k = 0; k < count(integrator.owned[i]); ++k) {
        const auto& side = integrator.owned[i][k];
        integrals.facets[before + starts[at] + k] = facet_of(
            diagram_, i, side.neighbour, side.area, side.density, integrator.centroids[i][k]);
      }
    });
    integrator.release(begin, end);
  }
  for (const Facet<3>& boundary : integrator.boundaries)
    if (boundary.jacobian > 0) integrals.facets.push_back(boundary);
  integrals.cells = std::move(integrator.amounts);
  integrals.has_whole_seconds = solid_.has_whole_seconds;
  return integrals;
}

Integrals<3> SolidCells::facets_with_spreads(const Integrals<3>&, ThreadPool& pool) const {
  std::vector<std::vector<Facet<3>>> facets(diagram_.size());
  std::vector<std::vector<Spreads<3>>> spreads(diagram_.size());
  diagram_.for_cells(pool, [&](int i, const Cell& cell) {
    std::vector<FacetMeans> means(cell.facets.size());
    std::vector<FacetSums> sums(cell.facets.size());
    const Interior interior = solid_.integrate(cell, i, Detail::spreads, means.data(), sums.data());
    if (interior.boundary.weight > 0)
      facets[i].push_back(boundary_of(diagram_, cell, interior)),
          spreads[i].push_back(interior.boundary.spreads());
    for (int f = 0; f < count(cell.facets); ++f) {
      const int j = cell.facets[f].neighbour;
      if (!stands_for(i, j) || means[f].share == 0) continue;
      facets[i].push_back(facet_of(diagram_, i, j, means[f].share * norm(cell.facets[f].area),
                                   means[f].density, sums[f].centroid()));
      spreads[i].push_back(sums[f].spreads());
    }
  });
  return {{}, joined<Buffer<Facet<3>>>(facets, pool), joined<Buffer<Spreads<3>>>(spreads, pool)};
}

std::vector<std::vector<Vec3>> SolidCells::outlines(ThreadPool& pool) const {
  std::vector<std::vector<Vec3>> found(diagram_.size());
  diagram_.for_cells(pool, [&](int i, const Cell& cell) { found[i] = solid_.outline(cell); });
  return found;
}

double SolidCells::squared_distances(const std::vector<Vec3>& points, ThreadPool& pool) const {
  Values costs(diagram_.size());
  diagram_.for_cells(pool,
                     [&](int i, const Cell& cell) { costs[i] = solid_.cost(cell, points[i]); });
  return pool.sum(count(costs), [&](int i) { return costs[i]; });
}

Vec3 SolidCells::try_site(Site3& site, const RootFinder& finder, int&) const {
  site.weight =
      diagram_.has_balls ? Weight{} : weight_without_cell(site.position, diagram_.sites[0]);
  site.weight = SolidTrialCell(solid_, diagram_).solve(site, diagram_.size(), {}, finder);
  CellIntegrator<Moments<3>> integrator(solid_, diagram_);
  diagram_.clip(site, diagram_.size(), {}, integrator.cell);
  const Moments<3> held = integrator.integrate().amount;
  return held.mass > 0 ? held.first / held.mass : Vec3{};
}

Weight SolidTrialCell::solve(const Site3& site, int self, std::vector<int> neighbours,
                             const RootFinder& finder) {
  // The first guess moves the facet with a close site by a quarter of the width that the cell would
  // have under a uniform density. Sites that are close in the list are close in space.
  double nearest = 1;
  for (int j = std::max(self - 4, 0); j < std::min(self + 4, diagram_.size()); ++j)
    if (j != self) nearest = std::min(nearest, norm(diagram_.sites[j].position - site.position));
  const double guess = std::max(nearest, tiny) * std::cbrt(finder.goal) / 2;
  return finder.solve(site.weight, guess, [&](Weight weight) {
    diagram_.clip({site.position, weight}, self, neighbours, integrator_.cell);
    if (integrator_.cell.facets.empty()) return 0.0;
    list_neighbours(integrator_.cell, neighbours);
    return integrator_.integrate().amount;
  });
}

}  // namespace sdot
