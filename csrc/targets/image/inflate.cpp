#include "targets/image/inflate.h"

#include "solve/rations.h"

namespace sdot {

double Inflater::mass_of(const Site2& site) {
  cell_among(density_.box(), site, rivals, cell_, scratch_);
  return std::max(balls_ ? discs_.weigh(cell_, site).mass : sides_.mass_in(cell_), 0.0);
}

double Inflater::area_of(const Site2& site) {
  cell_among(density_.box(), site, rivals, cell_, scratch_);
  double twice = 0;
  for (int k = 2; k < count(cell_); ++k)
    twice += cross(cell_[k - 1] - cell_[0], cell_[k] - cell_[0]);
  return std::max(twice / 2, 0.0);
}

double Inflater::first_rise(const Site2& site, double goal) const {
  double nearest = 1;
  for (const Site2& rival : rivals)
    nearest = std::min(nearest, norm2(rival.position - site.position));
  return std::sqrt(nearest * goal) / 2;
}

void Inflater::inflate(Site2& site, double goal, Weight ceiling) {
  site.weight = weight_to_hold(goal, site.weight, ceiling, first_rise(site, goal),
                               [&](Weight weight) { return mass_of({site.position, weight}); });
}

// Finding where a tiny cell begins takes dozens of trials. Areas cost no walk, so they go first.
void Inflater::inflate_from_nothing(Site2& site, double goal) {
  const auto area_at = [&](Weight weight) { return area_of({site.position, weight}); };
  const auto mass_at = [&](Weight weight) { return mass_of({site.position, weight}); };
  const Weight none{infinity, 0};
  const double guess = first_rise(site, goal);
  const Weight small = weight_to_hold(goal, site.weight, none, guess, area_at);
  const double gap = weight_to_hold(4 * goal, small, none, guess, area_at) - small;
  const double rise = std::min(2 * gap, small - site.weight);
  if (!(rise > 0)) return inflate(site, goal);
  site.weight = weight_to_hold(goal, small + -rise, none, rise, mass_at);
}

Vec2 Inflater::sprout(const Diagram& diagram, Site2& site, double goal, int& near_site) {
  const Vec2 position = site.position;
  const Box2& box = density_.box();
  int owner = near_site;
  const auto add_owner_of = [&](Vec2 place) {
    owner = diagram.owner(place, owner);
    Site2 rival = diagram.site(owner);
    rival.position = box.copy_nearest(place, rival.position);
    const auto same = [&](const Site2& known) { return known.position == rival.position; };
    if (std::any_of(rivals.begin(), rivals.end(), same)) return false;
    rivals.insert(rivals.begin(), rival);  // the newest cuts the most
    return true;
  };
  rivals.clear();  // the first are the sites around it, unless it lies beyond the ghosts
  if (max_norm(position) < diagram.extent() / 2) {
    const auto [edge, seen] = diagram.locate(position, near_site);
    const int ids[] = {diagram.origin(edge), diagram.target(edge), diagram.origin(previous(edge))};
    const Site2 around[] = {diagram.site(ids[0]), diagram.ahead(edge), diagram.apex(edge)};
    for (int k = 0; k < 3; ++k) {
      if (diagram.is_ghost(ids[k])) continue;
      owner = near_site = ids[k];
      rivals.push_back(
          {around[k].position + box.periods_between(seen, position), around[k].weight});
    }
  }
  if (rivals.empty()) add_owner_of(box.copy_nearest(position, Vec2{}));

  // Start from a weight too low for any cell.
  const double distance = norm(rivals[0].position - position);
  site.weight = rivals[0].weight + -4 * distance * (distance + norm(rivals[0].position) + 2);
  // Grow the cell against the rivals known so far, until the mass that it takes is truly theirs.
  for (;;) {
    inflate_from_nothing(site, goal);
    if (const Vec2 place = place_of_mass(site); !add_owner_of(place)) return place;
  }
}

// Halves the cell, keeping the heavier half. A barycenter would be all rounding at such a mass.
Vec2 Inflater::place_of_mass(const Site2& site) {
  const double total = mass_of(site);
  if (balls_) {
    const Moments<2> held = discs_.integrate(cell_, site);
    if (held.mass > 0) return held.first / held.mass;
  }
  Polygon half;
  for (double mass = total; mass > total / 8;) {
    const Vec2 middle = mean_of(cell_);
    Vec2 longest;
    for (const Vec2 corner : cell_)
      if (norm2(corner - middle) > norm2(longest)) longest = corner - middle;
    if (norm(longest) < 1e-6) break;
    clip(cell_, longest, dot(longest, middle), half);
    if (sides_.mass_in(half) < mass / 2) clip(cell_, -1 * longest, -dot(longest, middle), half);
    cell_.swap(half);
    mass = sides_.mass_in(cell_);
  }
  return mean_of(cell_);
}

}  // namespace sdot
