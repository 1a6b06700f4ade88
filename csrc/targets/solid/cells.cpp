#include "targets/solid/cells.h"

#include "solve/rations.h"

namespace sdot {

Integrals<3> SolidCells::integrate(Team& team) const {
  const std::vector<int> all = up_to(diagram_.size());
  diagram_.refit(team);
  Survey<Moments<3>> survey(filling_, diagram_, team);
  survey.carve(all);
  survey.add_up(all);
  survey.sides.clear();
  Integrals<3> integrals{std::move(survey.amounts), {}};
  for (const int i : all)
    if (integrals.cells[i].mass <= survey.rounding[i]) integrals.cells[i] = {};
  integrals.borders = joined(survey.borders, team);
  return integrals;
}

std::unique_ptr<Cells<3>> SolidCells::refined(const Integrals<3>& integrals,
                                              std::vector<Site3> sites, const std::vector<int>&,
                                              int group, bool timid, Team& team) const {
  std::vector<Vec3> barycenters;
  for (const Moments<3>& cell : integrals.cells) barycenters.push_back(cell.first / cell.mass);
  diagram_.interpolate(barycenters, group, timid, sites, team);
  return std::make_unique<SolidCells>(exact_, std::move(sites), final_size_, team);
}

std::vector<std::vector<Vec3>> SolidCells::outlines(Team& team) const {
  std::vector<std::vector<Vec3>> found(diagram_.size());
  team.for_ranges(diagram_.size(), 64, [&](int begin, int end) {
    Cell cell;
    for (int i = begin; i < end; ++i) diagram_.recall(i, cell), found[i] = filling_.outline(cell);
  });
  return found;
}

Vec3 SolidCells::sprout(Site3& site, double mass, int&, Team&) const {
  const Site3& other = diagram_.sites[0];
  const double distance = norm(other.position - site.position);
  site.weight =
      other.weight + -4 * distance * (distance + norm(other.position) + 2);  // too low for any cell
  SolidInflater(filling_, diagram_).inflate(site, diagram_.size(), mass);
  Survey<Moments<3>>::Reader reader(filling_);
  diagram_.carve(site, diagram_.size(), {}, reader.cell);
  const Moments<3> held = reader.read_whole().amount;
  return held.mass > 0 ? held.first / held.mass : Vec3{};
}

void SolidInflater::inflate(Site3& site, int self, double goal, Weight ceiling) {
  rivals_.clear();
  if (self < diagram_.size()) rivals_ = diagram_.neighbours[self];
  double nearest = 1;
  for (int j = std::max(self - 4, 0); j < std::min(self + 4, diagram_.size()); ++j)
    if (j != self) nearest = std::min(nearest, norm(diagram_.sites[j].position - site.position));
  site.weight =
      weight_to_hold(goal, site.weight, ceiling, std::max(nearest, 1e-40) * std::cbrt(goal) / 2,
                     [&](Weight weight) {
                       diagram_.carve({site.position, weight}, self, rivals_, reader_.cell);
                       if (reader_.cell.facets.empty()) return 0.0;
                       list_rivals(reader_.cell, rivals_);
                       return std::max(reader_.read_whole().amount, 0.0);
                     });
}

}  // namespace sdot
