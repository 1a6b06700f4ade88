// Culling: which sites may own any part of a region in space. No triangulation is needed. The
// traversals are the same for every cost, and each cost supplies these bounds on its powers.
#pragma once

#include "base/simd.h"
#include "base/site.h"
#include "base/thread_pool.h"

namespace sdot {

// A box whose sides need not lie along the axes.
struct OrientedBox {
  Vec3 centre;
  std::array<Vec3, 3> axes;  // half its edges
  Vec3 probe;                // a point of what the box holds, near its centre

  double squared_distance(Vec3 x) const {
    double sum = 0;
    for (const Vec3 axis : axes)
      sum += square(std::max(std::abs(dot(axis, x - centre)) - norm2(axis), 0.0)) /
             (norm2(axis) + tiny);
    return sum;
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

  // The site's weight less theirs.
  template <class Lanes>
  Lanes lead_of(const Site3& site, int lane) const {
    return (site.weight.high - Lanes::load(&highs[lane])) +
           (site.weight.low - Lanes::load(&lows[lane]));
  }
  Site3 get(int k) const { return {positions.get(k), {highs[k], lows[k]}}; }
  void set(int k, const Site3& site) {
    positions.set(k, site.position), highs[k] = site.weight.high, lows[k] = site.weight.low;
  }
};

// Eight places, and the sites that own them.
struct OwnedPlaces {
  EightVectors places;
  EightSites owners;
};

// A site's lag is its power less that of a rival. All places must lie in the target's box.
class Bounds {
 public:
  // Some of the sites that were assigned, by their place in that list, in order. The owner is one
  // that wins somewhere near the middle.
  struct List {
    const int* begin;
    int size, owner;
  };
  // A list for each of eight boxes.
  struct Lists {
    std::array<List, 8> of;
    std::vector<int> storage;
  };

  virtual ~Bounds() = default;

  // The `reference` should win near the origin, to keep digits. Returns the list of all.
  virtual List assign(const Site3* sites, const std::vector<int>& ids, int reference,
                      Vec3 origin) = 0;
  // Lists those that the owner at a box's probe does not beat by the margin all over that box.
  virtual void cull(const List& list, const EightBoxes& boxes, Lists& survivors, double margin) = 0;
  // The site with the least power at each place.
  virtual std::array<int, 8> owners(const List& list, const EightVectors& places) const = 0;

  // For any site: a lower bound on its lag all over each box, and the lag at the probe.
  virtual std::pair<Eight, Eight> compare(const EightBoxes& boxes, const EightSites& rivals,
                                          const Site3& site) = 0;
  // Its lags at so many times eight places.
  virtual void lags(const OwnedPlaces* at, int size, const Site3& site, Eight* found) const = 0;
};

class Cost;

// The site with the least power at each place.
std::vector<int> owners_of(const Cost& cost, const std::vector<Site3>& sites,
                           const std::vector<Vec3>& places, ThreadPool& pool);

}  // namespace sdot
