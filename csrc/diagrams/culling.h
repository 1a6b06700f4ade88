// Culling: which sites may own any part of a region in space. No triangulation is needed.
//
// The difference of two powers is linear. So a site that loses to one other at all the corners of a
// convex region owns none of it, however the sites lie: no position is degenerate.
#pragma once

#include "base/simd.h"
#include "base/thread_pool.h"
#include "diagrams/power_difference.h"

namespace sdot {

// A box whose sides need not lie along the axes.
struct OrientedBox {
  Vec3 centre;
  std::array<Vec3, 3> axes;  // half its edges
  Vec3 probe;                // a point of what the box holds, near its centre

  // A lower bound on the power of b less that of a, all over the box.
  double least_difference(const Site3& a, const Site3& b) const {
    const Vec3 normal = a.position - b.position, arm = 2 * centre - (a.position + b.position);
    const double variation = std::abs(dot(normal, axes[0])) + std::abs(dot(normal, axes[1])) +
                             std::abs(dot(normal, axes[2]));
    const double rounding = 32 * epsilon * max_norm(normal) * (1 + max_norm(arm));
    return dot(normal, arm) - (b.weight - a.weight) - 2 * variation - rounding;
  }
};

// Eight vectors, axis by axis.
struct EightVectors : std::array<Eight, 3> {
  Vec3 get(int k) const { return {(*this)[0][k], (*this)[1][k], (*this)[2][k]}; }
  void set(int k, Vec3 v) { (*this)[0][k] = v.x, (*this)[1][k] = v.y, (*this)[2][k] = v.z; }
};

struct EightBoxes {
  EightVectors centres;
  std::array<EightVectors, 3> axes;
  EightVectors probes;
  int size;  // the lanes after so many repeat the first

  OrientedBox get(int k) const {
    return {centres.get(k), {axes[0].get(k), axes[1].get(k), axes[2].get(k)}, probes.get(k)};
  }
  void set(int k, const OrientedBox& box) {
    centres.set(k, box.centre), probes.set(k, box.probe);
    for (int axis = 0; axis < 3; ++axis) axes[axis].set(k, box.axes[axis]);
  }
};

struct EightSites {
  EightVectors positions;
  Eight highs, lows;  // of the weights

  void set(int k, const Site3& site) {
    positions.set(k, site.position), highs[k] = site.weight.high, lows[k] = site.weight.low;
  }
};

// The power of a site less that of a rival in each box: as `least_difference`, and at the probe.
std::pair<Eight, Eight> compare(const EightBoxes& boxes, const EightSites& rivals,
                                const Site3& site);

// Holds the powers of some sites, less that of a reference, as linear functions. Sites are known by
// their place in the list that was assigned. All places must lie in the target's box.
class Culler {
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
  // Some of the sites, in order. The owner is one that wins somewhere near the middle.
  struct List {
    const int* begin;
    int size, owner;
  };
  // A list for each of eight boxes.
  struct Lists {
    std::array<List, 8> of;
    std::vector<int> storage;
  };

  // The `reference` should win near the origin, to keep digits. Returns the list of all.
  List assign(const Site3* sites, const std::vector<int>& ids, int reference, Vec3 origin);

  // Lists those that the owner at a box's probe does not beat by the margin all over that box.
  void cull(const List& list, const EightBoxes& boxes, Lists& survivors, double margin = 0) const;

  // The site with the least power at each place.
  std::array<int, 8> owners(const EightVectors& places) const;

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

// The site with the least power at each place.
std::vector<int> owners_of(const std::vector<Site3>& sites, const std::vector<Vec3>& places,
                           ThreadPool& pool);

}  // namespace sdot
