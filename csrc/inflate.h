// The weight at which one cell holds a given mass, with all others fixed.
#pragma once

#include "density.h"
#include "diagram.h"

namespace sdot {

class Inflater {
 public:
  explicit Inflater(const Density& density) : density_(density) {}

  // Sites that bound the cell. Leaving some out only makes it seem larger.
  std::vector<Site> rivals;

  double mass_of(const Site& site);

  // Raises the weight until the cell holds `goal` to within about a third.
  void inflate(Site& site, double goal);

  // A site that is not in the diagram, with the weight at which it would take `goal` from it.
  struct Sprout {
    Site site;
    Vec place;  // where it takes that
  };
  Sprout sprout(const Diagram& diagram, Vec position, double goal);

 private:
  Vec place_of_mass(const Site& site);

  const Density& density_;
  Polygon cell_, scratch_;
};

}  // namespace sdot
