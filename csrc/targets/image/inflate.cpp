#include "targets/image/inflate.h"

#include "solve/rations.h"

namespace sdot {

double Inflater::mass_of(const Site2& site) {
  cell_among(density_.box(), site, rivals, cell_, scratch_);
  return std::max(balls_ ? discs_.weigh(cell_, site).mass : sides_.mass_in(cell_), 0.0);
}

void Inflater::inflate(Site2& site, double goal, Weight ceiling) {
  double nearest = 1;
  for (const Site2& rival : rivals)
    nearest = std::min(nearest, norm2(rival.position - site.position));
  site.weight = weight_to_hold(goal, site.weight, ceiling, std::sqrt(nearest * goal) / 2,
                               [&](Weight weight) { return mass_of({site.position, weight}); });
}

Vec2 Inflater::sprout(const Diagram& diagram, Site2& site, double goal) {
  const Vec2 position = site.position;
  const Box2& box = density_.box();
  int owner = 0;
  const auto add_owner_of = [&](Vec2 place) {
    owner = diagram.owner(place, owner);
    Site2 rival = diagram.site(owner);
    rival.position = box.copy_nearest(place, rival.position);
    const auto same = [&](const Site2& known) { return known.position == rival.position; };
    if (std::any_of(rivals.begin(), rivals.end(), same)) return false;
    rivals.insert(rivals.begin(), rival);  // the newest cuts the most
    return true;
  };
  rivals.clear();
  add_owner_of(box.copy_nearest(position, Vec2{}));

  // Start from a weight too low for any cell. Grow the cell against the rivals known so far, until
  // the mass that it takes is truly theirs.
  const double distance = norm(rivals[0].position - position);
  site.weight = rivals[0].weight + -4 * distance * (distance + norm(rivals[0].position) + 2);
  for (;;) {
    inflate(site, goal);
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
