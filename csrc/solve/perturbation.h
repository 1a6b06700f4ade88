// Perturbs points that tie. Equal points have no facet between them, and neither have points with
// the same projection onto a flat face or a segment. Mérigot, Meyron and Thibert (2018) assume that
// there are no such ties. We move the points a little, which picks one of the optimal plans.
#pragma once

#include <cstdint>

#include "base/box.h"
#include "base/order.h"
#include "base/thread_pool.h"

namespace sdot {

// Points closer than this share of the cloud's size count as equal, and are moved by about as much.
// That leaves six digits of a double to tell them apart.
inline constexpr double resolution = 1e-10;

// A low-discrepancy (Kronecker) sequence within ±1, which starts at zero. Any n terms in a row are
// well apart. It stays in the plane if the box does.
template <int D>
Vec<D> even_offset(int k, const Box<D>& box) {
  // The powers of 1/x, for the real root of x³ = x + 1 in the plane and of x⁴ = x + 1 in space.
  constexpr Vec3 in_plane{0.75487766624669276005, 0.56984029099805326591, 0},
      in_space{0.81917251339616443970, 0.67104360670378920842, 0.54970047790197026694};
  const Vec3 steps = D == 3 && box.size[D - 1] > 0 ? in_space : in_plane;
  Vec<D> offset;
  for (int axis = 0; axis < D; ++axis)
    offset[axis] = 2 * (k * steps[axis] - std::nearbyint(k * steps[axis]));
  return offset;
}

// Its terms in a pseudo-random order. Taken in turn they would move a grid onto another lattice,
// which has ties of its own. The hash is that of SplitMix64 (Steele, Lea and Flood 2014).
template <int D>
Vec<D> random_offset(int k, const Box<D>& box) {
  std::uint64_t bits = (k + 1) * 0x9e3779b97f4a7c15;
  bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
  return even_offset(static_cast<int>(bits >> 34), box);
}

// For each point, the first point within `radii` of it that is not itself as close to an earlier
// one.
template <int D>
std::vector<int> find_piles(const std::vector<Vec<D>>& points, const Values& radii,
                            ThreadPool& pool) {
  // Sweeps along a direction that no grid or line of points is likely to stand across.
  Vec<D> direction{0.8236, 0.5672};
  if constexpr (D == 3) direction.z = 0.3819;
  const Values keys = pool.map(count(points), [&](int i) { return dot(direction, points[i]); });
  const auto order = ranked(keys, pool);
  std::vector<int> leaders = up_to(count(points));
  // As a rule there is no pile, and any number of threads can see that.
  std::atomic<bool> has_pile = false;
  pool.for_each(count(order), [&](int at) {
    const auto [along, i] = order[at];
    for (int k = at - 1; k >= 0 && along - order[k].first <= 2 * radii[i] && !has_pile; --k)
      if (max_norm(points[order[k].second] - points[i]) <= radii[i]) has_pile = true;
  });
  if (!has_pile) return leaders;
  std::vector<std::pair<double, int>> passed;
  passed.reserve(points.size());
  for (const auto& [along, i] : order) {
    pool.check_sometimes(i);
    for (int k = count(passed) - 1; k >= 0 && along - passed[k].first <= 2 * radii[i]; --k)
      if (max_norm(points[passed[k].second] - points[i]) <= radii[i]) leaders[i] = passed[k].second;
    if (leaders[i] == i) passed.emplace_back(along, i);
  }
  return leaders;
}

// Spreads each pile of equal points around its leader. They then share the cell of the merged
// point, each with a compact part whose barycenter pulls it away from the others. Returns the
// leaders.
template <int D>
std::vector<int> separate_piles(std::vector<Vec<D>>& points, const Values& radii, const Box<D>& box,
                                ThreadPool& pool) {
  constexpr double reach = 0.45;  // of the radius, so that two piles never meet
  const std::vector<int> leaders = find_piles(points, radii, pool);
  std::vector<int> placed(points.size());
  for (int i = 0; i < count(points); ++i)
    if (const int leader = leaders[i]; leader != i)
      points[i] = points[leader] + reach * radii[leader] * even_offset(++placed[leader], box);
  return leaders;
}

}  // namespace sdot
