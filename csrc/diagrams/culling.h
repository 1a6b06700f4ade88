// The bounds of the quadratic cost.
//
// The difference of two powers is linear. So a site that loses to one other at all the corners of a
// convex region owns none of it, however the sites lie: no position is degenerate.
#pragma once

#include "diagrams/bounds.h"
#include "diagrams/power_difference.h"

namespace sdot {

// Holds the powers of the assigned sites, less that of the reference, as linear functions.
class Culler final : public Bounds {
 public:
  // slope · (x − origin) + level
  struct Power {
    Vec3 slope;
    double level, rounding, steepness;

    // The level follows the weights to their last digit, or Newton's method could not.
    static Power of(const Site3& site, const Site3& reference, Vec3 origin) {
      constexpr double distant = 8;  // beyond it, rounding would move facets with the reference
      const PowerDifference difference(reference, site);
      const Vec3 normal = reference.position - site.position;
      const double steepness = max_norm(normal), reach = 2 + 3 * max_norm(reference.position);
      const double level = reach > distant ? difference.precisely(origin) : difference(origin);
      return {2 * normal, level,
              64 * epsilon * (std::abs(level) + steepness * (reach + 1 + steepness)), steepness};
    }
    template <class Lanes>
    Lanes at(const Triples<Lanes>& arm) const {
      return (slope.x * arm.x + slope.y * arm.y) + (slope.z * arm.z + level);
    }
  };

  List assign(const Site3* sites, const std::vector<int>& ids, int reference, Vec3 origin) override;
  void cull(const List& list, const EightBoxes& boxes, Lists& survivors, double margin) override;
  std::array<int, 8> owners(const List& list, const EightVectors& places) const override;
  std::pair<Eight, Eight> compare(const EightBoxes& boxes, const EightSites& rivals,
                                  const Site3& site) override;
  void lags(const OwnedPlaces* at, int size, const Site3& site, Eight* found) const override;

  Vec3 origin() const { return origin_; }
  const Power& power(int k) const { return powers_[k]; }

 private:
  const Site3* sites_ = nullptr;
  const int* ids_ = nullptr;
  int size_ = 0;
  Vec3 origin_;
  std::vector<Power> powers_;
  std::vector<int> all_;
};

}  // namespace sdot
