// Power cells in space without a triangulation: which sites can win anywhere in a region.
//
// The difference of two powers is linear. So a site that loses to one other at all the corners of a
// convex region owns none of it, however the sites lie: no position is degenerate.
#pragma once

#include <cstdint>

#include "base/site.h"
#include "base/team.h"

namespace sdot {

// The power of b less that of a. Swapping them changes its sign and no other bit, and it follows
// the weights to their last digit.
class Lead {
 public:
  Lead(const Site3& a, const Site3& b)
      : normal_(a.position - b.position), middle_(a.position + b.position) {
    high_ = b.weight.high - a.weight.high;
    const double taken = high_ - b.weight.high;
    low_ = ((b.weight.high - (high_ - taken)) - (a.weight.high + taken)) +
           (b.weight.low - a.weight.low);
  }

  double operator()(Vec3 x) const { return (dot(normal_, 2 * x - middle_) - high_) - low_; }

 private:
  Vec3 normal_, middle_;
  double high_, low_;
};

// The same to within rounding.
inline double rough_lead(const Site3& a, const Site3& b, Vec3 x) {
  return dot(a.position - b.position, 2 * x - (a.position + b.position)) - (b.weight - a.weight);
}

// A box that may be turned any way.
struct Bounds {
  Vec3 centre;
  std::array<Vec3, 3> axes;  // half its edges
  Vec3 probe;                // a place that matters in it

  // A lower bound on the lead of a over b in it.
  double least_lead(const Site3& a, const Site3& b) const {
    const Vec3 normal = a.position - b.position, arm = 2 * centre - (a.position + b.position);
    const double swing = std::abs(dot(normal, axes[0])) + std::abs(dot(normal, axes[1])) +
                         std::abs(dot(normal, axes[2]));
    const double rounding = 32 * epsilon * max_norm(normal) * (1 + max_norm(arm));
    return dot(normal, arm) - (b.weight - a.weight) - 2 * swing - rounding;
  }
};

// Eight triangles, by corner and axis, as seen from the centre of some bounds.
using EightTriangles = std::array<std::array<std::array<float, 8>, 3>, 3>;

// Some sites' powers in single precision, for ruling most of them out by a safe margin, eight at a
// time. Sites are known by their place in the list that was entered.
class Contest {
 public:
  // They are judged from the `favourite`, which should be near the origin, for the sake of digits.
  void enter(const Site3* sites, const std::vector<int>& ids, int favourite, Vec3 origin);

  int winner_at(Vec3 x) const;

  // Lists, in order, those that the winner at the probe does not beat all over the bounds.
  struct Shortlist {
    int* begin;
    int size, winner;
  };
  Shortlist shortlist(const Bounds& bounds);

  // Bit k of `chances[w][t]` says whether entry 32 w + k of the list may win in triangle t. One may
  // not if the winner at a corner beats it at all three.
  void screen(const Shortlist& list, const Bounds& bounds, const EightTriangles& triangles,
              std::vector<std::array<std::uint32_t, 8>>& chances);

 private:
  struct alignas(32) EightSites {
    float x[8], y[8], z[8], level[8], rounding[8], steepness[8];
  };

  Shortlist sharpened(Shortlist list, const Bounds& bounds) const;

  const Site3* sites_ = nullptr;
  const int* ids_ = nullptr;
  Vec3 origin_;
  int size_ = 0;
  std::vector<EightSites> groups_;
  std::vector<int> kept_;
  std::vector<std::array<std::array<float, 8>, 3>> leads_;
};

// The site with the least power at each place.
std::vector<int> winners(const std::vector<Site3>& sites, const std::vector<Vec3>& places,
                         Team& team);

}  // namespace sdot
