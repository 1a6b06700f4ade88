// The weight at which one cell holds a given mass, with all others fixed.
#pragma once

#include "diagrams/diagram.h"
#include "targets/image/discs.h"

namespace sdot {

class Inflater {
 public:
  Inflater(const Density& density, bool balls)
      : density_(density), balls_(balls), discs_(density), sides_(density) {}

  // Sites that bound the cell. Leaving some out only makes it seem larger.
  std::vector<Site2> rivals;

  double mass_of(const Site2& site);

  // Raises the weight until the cell holds `goal` to within about a third.
  void inflate(Site2& site, double goal, Weight ceiling = {infinity, 0});

  // Inflates a site that is not in the diagram, and returns where it takes its mass.
  Vec2 sprout(const Diagram& diagram, Site2& site, double goal, int& near_site);

 private:
  double first_rise(const Site2& site, double goal) const;
  double area_of(const Site2& site);
  void inflate_from_nothing(Site2& site, double goal);
  Vec2 place_of_mass(const Site2& site);

  const Density& density_;
  const bool balls_;
  DiscIntegrator discs_;
  Segments sides_;
  Polygon cell_, scratch_;
};

}  // namespace sdot
