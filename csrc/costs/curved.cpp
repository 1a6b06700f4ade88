#include "costs/curved.h"

namespace sdot {

void CurvedCost::at_all(const double* s, int size, double* values, double* slopes) const {
  for (int k = 0; k < size; ++k) {
    const Jet jet = at(s[k]);
    values[k] = jet.value, slopes[k] = jet.slope;
  }
}

std::unique_ptr<Bounds> CurvedCost::bounds() const { return std::make_unique<CurvedBounds>(*this); }

Bounds::List CurvedBounds::assign(const Site3* sites, const std::vector<int>& ids, int reference,
                                  Vec3) {
  sites_ = sites, ids_ = ids.data();
  if (all_.size() < ids.size()) all_ = up_to(2 * count(ids));
  const int owner = int(std::lower_bound(ids.begin(), ids.end() - 1, reference) - ids.begin());
  return {all_.data(), count(ids), owner};
}

void CurvedBounds::cull(const List& list, const EightBoxes& boxes, Lists& survivors,
                        double margin) {
  if (count(survivors.storage) < 8 * list.size) survivors.storage.resize(16 * list.size);
  const std::array<int, 8> best = owners(list, boxes.probes);
  EightSites rivals;
  for (int lane = 0; lane < 8; ++lane) {
    rivals.set(lane, site(best[lane]));
    survivors.of[lane] = {&survivors.storage[lane * list.size], 0, best[lane]};
  }
  prepare(boxes, rivals);
  for (const int* k = list.begin; k < list.begin + list.size; ++k) {
    const Eight least = least_lags(boxes, rivals, site(*k));
    for (int lane = 0; lane < boxes.size; ++lane) {
      int& size = survivors.of[lane].size;
      survivors.storage[lane * list.size + size] = *k;
      size += !(least[lane] > margin);
    }
  }
}

// Powers are compared as differences, whose digits are best beside the one that is least.
std::array<int, 8> CurvedBounds::owners(const List& list, const EightVectors& places) const {
  std::array<int, 8> found;
  for (int lane = 0; lane < 8; ++lane) {
    int& best = found[lane] = list.owner;
    CostSample own(cost_, places.get(lane) - site(best).position);
    for (const int* k = list.begin; k < list.begin + list.size; ++k) {
      const Site3& other = site(*k);
      if (*k != best && CostGap(cost_, own, other.position - site(best).position).value <
                            other.weight - site(best).weight)
        best = *k, own = {cost_, places.get(lane) - other.position};
    }
  }
  return found;
}

std::pair<Eight, Eight> CurvedBounds::compare(const EightBoxes& boxes, const EightSites& rivals,
                                              const Site3& site) {
  prepare(boxes, rivals);
  std::pair<Eight, Eight> found{least_lags(boxes, rivals, site), {}};
  const OwnedPlaces probes{boxes.probes, rivals};
  lags(&probes, 1, site, &found.second);
  return found;
}

void CurvedBounds::lags(const OwnedPlaces* at, int size, const Site3& site, Eight* found) const {
  for (int k = 0; k < size; ++k) {
    for (int lane = 0; lane < 8; ++lane) {
      const Site3 rival = at[k].owners.get(lane);
      found[k][lane] =
          gap_at(cost_, at[k].places.get(lane), rival.position, site.position - rival.position) -
          (site.weight - rival.weight);
    }
  }
}

// The cost is convex, and so exceeds its tangent most at a corner of the box.
void CurvedBounds::prepare(const EightBoxes& boxes, const EightSites& rivals) {
  for (int lane = 0; lane < boxes.size; ++lane) {
    const auto [centre, axes, probe] = boxes.get(lane);
    const CostSample& own = samples_[lane] = {cost_, centre - rivals.positions.get(lane)};
    radii_[lane] = std::sqrt(norm2(axes[0]) + norm2(axes[1]) + norm2(axes[2]));
    bends_[lane] = 0;
    for (int k = 0; k < 8; ++k) {
      const Vec3 step = combine(axes, {k & 1 ? 1.0 : -1, k & 2 ? 1.0 : -1, k & 4 ? 1.0 : -1});
      const double gain = CostGap(cost_, own, -1 * step).value;
      bends_[lane] =
          std::max(bends_[lane], gain - dot(own.gradient(), step) + 16 * epsilon * std::abs(gain));
    }
  }
}

// The site's cost is convex, and so lies above its tangent. For two sites close together the bends
// nearly cancel, and what is left of them is bounded by the third derivative.
Eight CurvedBounds::least_lags(const EightBoxes& boxes, const EightSites& rivals,
                               const Site3& site) const {
  Eight found{};
  for (int lane = 0; lane < boxes.size; ++lane) {
    const Site3 rival = rivals.get(lane);
    const CostGap gap(cost_, samples_[lane], site.position - rival.position);
    const double radius = radii_[lane], apart = norm(site.position - rival.position);
    const double own = std::sqrt(samples_[lane].s), other = std::sqrt(gap.s);
    const double nearest = (own + other - apart) / 2 - radius;
    double slack = bends_[lane];
    if (nearest > 2 * apart)
      slack = std::min(slack, apart * square(radius) / 2 *
                                  cost_.third_derivative(nearest, std::max(own, other) + radius));
    for (const EightVectors& axis : boxes.axes)
      slack += std::abs(dot(gap.gradient, axis.get(lane)));
    found[lane] =
        gap.value - (site.weight - rival.weight) - 8 * epsilon * std::abs(gap.value) - slack;
  }
  return found;
}

}  // namespace sdot
