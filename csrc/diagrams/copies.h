// In a periodic box, a cell may meet any of 27 copies of another site, or of its own. A label says
// which: it has the site in its low bits, and the copy above them. Copy zero is the site itself.
#pragma once

#include "base/box.h"
#include "base/site.h"

namespace sdot {

inline constexpr int site_bits = 26, copy_count = 27;

inline int site_of(int label) { return label & ((1 << site_bits) - 1); }
inline int copy_of(int label) { return label >> site_bits; }
inline int label_of(int site, int copy) { return site | copy << site_bits; }
// For a shift by −1, 0 or 1 periods along each axis.
inline int copy_at(int x, int y, int z) { return (x + 3 * y + 9 * z + copy_count) % copy_count; }
// What site i is to the neighbour with that label.
inline int label_back(int i, int label) {
  return label_of(i, copy_of(label) ? copy_count - copy_of(label) : 0);
}
// Whether cell i is the one of the two at a facet that stands for it.
inline bool stands_for(int i, int label) {
  return label >= 0 &&
         std::pair(site_of(label), copy_of(label_back(i, label))) > std::pair(i, copy_of(label));
}

class Copies {
 public:
  explicit Copies(const Box<3>& of = {}) : box(of) {
    for (int z = -box.periodic[2]; z <= box.periodic[2]; ++z)
      for (int y = -box.periodic[1]; y <= box.periodic[1]; ++y)
        for (int x = -box.periodic[0]; x <= box.periodic[0]; ++x)
          shifts_[copy_at(x, y, z)] = {x * box.size.x, y * box.size.y, z * box.size.z};
  }

  Vec3 shift(int label) const { return shifts_[copy_of(label)]; }
  Site3 site(const Site3* sites, int label) const {
    const Site3& own = sites[site_of(label)];
    return {own.position + shift(label), own.weight};
  }

  // Calls visit(copy) for those copies of the box whose squared distance from a span is below a
  // limit. The box itself is left out.
  template <class Visit>
  void for_near(const BoundingBox& span, double limit, Visit visit) const {
    constexpr double margin = 1e-5;  // sites may lie this far outside, as `Box::wrap` says
    double gaps[3][3] = {};
    for (int k = 0; k < 3; ++k) {
      const double below = span.low[k] - box.low[k], above = box.high()[k] - span.high[k];
      gaps[k][0] = box.periodic[k] ? square(std::max(below - margin, 0.0)) : infinity;
      gaps[k][2] = box.periodic[k] ? square(std::max(above - margin, 0.0)) : infinity;
    }
    for (int z = 0; z < 3; ++z)
      for (int y = 0; y < 3 && gaps[2][z] < limit; ++y)
        for (int x = 0; x < 3 && gaps[2][z] + gaps[1][y] < limit; ++x)
          if (const int copy = copy_at(x - 1, y - 1, z - 1);
              copy && gaps[2][z] + gaps[1][y] + gaps[0][x] < limit)
            visit(copy);
  }

  Box<3> box;

 private:
  std::array<Vec3, copy_count> shifts_{};
};

}  // namespace sdot
