// Integrals of an image over the part of a cell where its site's power is negative: a disc.
#pragma once

#include "diagrams/disc.h"
#include "targets/image/segments.h"

namespace sdot {

struct DiscMass {
  double mass = 0, area = 0, rounding = 0;
  double boundary = 0;  // ∫ ρ dσ / (2 r) along it: the mass gained with the weight
};

// The cell may reach beyond the box. Side k starts at corner k.
class DiscIntegrator {
 public:
  explicit DiscIntegrator(const Image& image) : image_(image), chords_(image) {}

  DiscMass measure(const Polygon& cell, const Site2& site);
  // Exactly zero where the mass is within rounding of it.
  Moments<2> integrate(const Polygon& cell, const Site2& site);

  std::vector<SegmentMass> side_masses;      // after `measure`
  std::vector<SegmentMoments> side_moments;  // after `integrate`
  // Likewise. A facet in the plane has one spread, so the boundary counts as two equal halves.
  Facet<2> boundary;
  std::array<Vec2, 2> boundary_spreads;

 private:
  template <bool with_moments, class Lanes>
  class Walk;
  void centre(const Polygon& cell, const Site2& site);
  void add_chord(int side, Vec2 from, Vec2 to);

  const Image& image_;
  Polygon corners_;           // from the site
  std::vector<Vec2> shifts_;  // to the copies of the box that it reaches
  Segments chords_;
  std::vector<int> sides_;  // that each chord lies on
};

}  // namespace sdot
