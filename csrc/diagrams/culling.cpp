#include "diagrams/culling.h"

namespace sdot {

constexpr int spare = 64;  // sites, so that the arrays seldom grow again

std::pair<Eight, Eight> Culler::compare(const EightBoxes& boxes, const EightSites& rivals,
                                        const Site3& site) {
  std::pair<Eight, Eight> found;
  vectorised([&](auto zero) {
    using Lanes = decltype(zero);
    using Vectors = Triples<Lanes>;
    for (int lane = 0; lane < 8; lane += Lanes::width) {
      const Vectors rival = Vectors::load(rivals.positions, lane),
                    own = Vectors::all(site.position), normal = rival - own,
                    arm = 2 * Vectors::load(boxes.centres, lane) - (rival + own);
      const Lanes weights = rivals.lead_of<Lanes>(site, lane);
      Lanes variation = 16 * epsilon * max_norm(normal) * (1 + max_norm(arm));
      for (const EightVectors& axis : boxes.axes)
        variation += abs(dot(normal, Vectors::load(axis, lane)));
      (dot(normal, arm) - weights - 2 * variation).store(&found.first[lane]);
      (dot(normal, 2 * Vectors::load(boxes.probes, lane) - (rival + own)) - weights)
          .store(&found.second[lane]);
    }
  });
  return found;
}

Culler::List Culler::assign(const Site3* sites, const std::vector<int>& ids, int reference,
                            Vec3 origin) {
  sites_ = sites, ids_ = ids.data(), size_ = count(ids), origin_ = origin;
  if (count(powers_) < size_) powers_.resize(size_ + spare), all_ = up_to(size_ + spare);
  const Site3 best = sites[reference];
  int before = 0;
  for (int k = 0; k < size_; ++k) {
    powers_[k] = Power::of(sites[ids[k]], best, origin);
    before += ids[k] < reference;
  }
  return {all_.data(), size_, std::min(before, size_ - 1)};
}

void Culler::cull(const List& list, const EightBoxes& boxes, Lists& survivors, double margin) {
  const int size = list.size;
  if (count(survivors.storage) < 8 * size) survivors.storage.resize(8 * (size + spare));
  vectorised([&](auto zero) {
    using Lanes = decltype(zero);
    using Vectors = Triples<Lanes>;
    const Vectors origin = Vectors::all(origin_);
    for (int lane = 0; lane < 8; lane += Lanes::width) {
      const Vectors probe = Vectors::load(boxes.probes, lane) - origin;
      Lanes least = infinity, owner = list.begin[0];
      for (int k = 0; k < size; ++k) {
        const Lanes value = powers_[list.begin[k]].at(probe);
        owner = if_less(value, least, Lanes(list.begin[k]), owner);
        least = min(value, least);
      }
      int owners[Lanes::width];
      owner.store_truncated(owners);
      const auto [x, y, z, level] =
          columns<Lanes>([&](int b) { return &powers_[owners[b]].slope.x; });
      Lanes rounding;
      int* ends[Lanes::width];
      for (int b = 0; b < Lanes::width; ++b) {
        rounding.set(b, powers_[owners[b]].rounding);
        ends[b] = &survivors.storage[(lane + b) * size];
      }
      const Vectors slope{x, y, z},
          centre = Vectors::load(boxes.centres, lane) - origin,
          axes[] = {Vectors::load(boxes.axes[0], lane), Vectors::load(boxes.axes[1], lane),
                    Vectors::load(boxes.axes[2], lane)};
      const Lanes raised_level = level + rounding + margin;
      // The survivors of a run are the bits of a whole number, of which a double holds so many.
      constexpr int run = 52;
      for (int first = 0; first < size; first += run) {
        Lanes bits;
        for (int k = std::min(first + run, size) - 1; k >= first; --k) {
          const Power& power = powers_[list.begin[k]];
          const Vectors way = Vectors::all(power.slope) - slope;
          const Lanes variation =
              (abs(dot(way, axes[0])) + abs(dot(way, axes[1]))) +
              (abs(dot(way, axes[2])) + (raised_level - (power.level - power.rounding)));
          bits = bits + bits + if_less(variation, dot(way, centre), zero, Lanes(1));
        }
        for (int b = 0; b < Lanes::width && lane + b < boxes.size; ++b)
          for (auto left = static_cast<std::int64_t>(bits[b]); left; left &= left - 1)
            *ends[b]++ = list.begin[first + __builtin_ctzll(left)];
      }
      for (int b = 0; b < Lanes::width; ++b) {
        const int* const begin = &survivors.storage[(lane + b) * size];
        survivors.of[lane + b] = {begin, static_cast<int>(ends[b] - begin), owners[b]};
      }
    }
  });
}

std::array<int, 8> Culler::owners(const List& list, const EightVectors& places) const {
  std::array<int, 8> found;
  Eight leads;  // over the next site, less the rounding in both
  vectorised([&](auto zero) {
    using Lanes = decltype(zero);
    for (int lane = 0; lane < 8; lane += Lanes::width) {
      const auto arm = Triples<Lanes>::load(places, lane) - Triples<Lanes>::all(origin_);
      Lanes least = infinity, next = infinity, owner, rounding;
      for (int at = 0; at < list.size; ++at) {
        const int k = list.begin[at];
        const Lanes lower = powers_[k].at(arm) - powers_[k].rounding;
        owner = if_less(lower, least, Lanes(k), owner);
        rounding = if_less(lower, least, Lanes(powers_[k].rounding), rounding);
        next = min(next, max(lower, least));
        least = min(lower, least);
      }
      owner.store_truncated(&found[lane]);
      (next - least - 2 * rounding).store(&leads[lane]);
    }
  });
  for (int lane = 0; lane < 8; ++lane)
    for (const int* k = list.begin; k < list.begin + list.size && !(leads[lane] > 0); ++k)
      if (PowerDifference(sites_[ids_[found[lane]]], sites_[ids_[*k]])(places.get(lane)) < 0)
        found[lane] = *k;
  return found;
}

void Culler::lags(const OwnedPlaces* at, int size, const Site3& site, Eight* found) const {
  vectorised([&](auto zero) {
    using Lanes = decltype(zero);
    using Vectors = Triples<Lanes>;
    const Vectors own = Vectors::all(site.position);
    for (int k = 0; k < size; ++k) {
      for (int lane = 0; lane < 8; lane += Lanes::width) {
        const Vectors rival = Vectors::load(at[k].owners.positions, lane);
        (dot(rival - own, 2 * Vectors::load(at[k].places, lane) - (rival + own)) -
         at[k].owners.template lead_of<Lanes>(site, lane))
            .store(&found[k][lane]);
      }
    }
  });
}

}  // namespace sdot
