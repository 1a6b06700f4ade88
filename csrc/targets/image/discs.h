// Integrals of an image over the part of a cell where its site's power is negative: a disc.
#pragma once

#include "diagrams/disc.h"
#include "targets/image/segments.h"

namespace sdot {

struct DiscMass {
  double mass = 0, area = 0, rounding = 0;
  double rim = 0;  // ∫ ρ dσ / (2 r) along it: the mass gained with the weight
};

// The cell may reach beyond the box. Side k starts at corner k.
class DiscIntegrator {
 public:
  explicit DiscIntegrator(const Density& density) : density_(density), chords_(density) {}

  DiscMass weigh(const Polygon& cell, const Site2& site);
  // Exactly zero where the mass is within rounding of it.
  Moments<2> integrate(const Polygon& cell, const Site2& site);

  std::vector<SegmentMass> side_masses;      // after `weigh`
  std::vector<SegmentMoments> side_moments;  // after `integrate`
  std::array<Border<2>, 2> rim;              // likewise: one for each of its two spreads

 private:
  template <bool with_moments, class Eight>
  class Walk;
  void centre(const Polygon& cell, const Site2& site);
  void add_chord(int side, Vec2 from, Vec2 to);

  const Density& density_;
  Polygon corners_;  // from the site
  Segments chords_;
  std::vector<int> sides_;  // that each chord lies on
};

}  // namespace sdot
