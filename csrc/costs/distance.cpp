#include "costs/distance.h"

namespace sdot {
namespace {

// With a and b the distances to the rival and to the site, b − a is (b² − a²) / (a + b). That keeps
// its digits however close the two are.
template <class Lanes>
struct Gap {
  using Vectors = Triples<Lanes>;

  Gap(const Vectors& arm, const Lanes& to_rival, const Vectors& way)
      : to_site(length_of(arm - way)), value(dot(way, way - arm - arm) / (to_rival + to_site)) {}
  static Lanes length_of(const Vectors& v) { return sqrt(dot(v, v) + least_square); }

  Lanes to_site, value;
};

class DistanceBounds final : public CurvedBounds {
 public:
  using CurvedBounds::CurvedBounds;

  std::array<int, 8> owners(const List& list, const EightVectors& places) const override {
    std::array<int, 8> found;
    vectorised([&](auto zero) {
      using Lanes = decltype(zero);
      using Vectors = Triples<Lanes>;
      for (int lane = 0; lane < 8; lane += Lanes::width) {
        const Site3& first = site(list.owner);
        const Vectors x = Vectors::load(places, lane);
        Vectors best = Vectors::all(first.position);
        Lanes owner = list.owner, high = first.weight.high, low = first.weight.low,
              distance = Gap<Lanes>::length_of(x - best);
        for (const int* k = list.begin; k < list.begin + list.size; ++k) {
          const Site3& other = site(*k);
          const Vectors there = Vectors::all(other.position);
          const Lanes own = Gap<Lanes>::length_of(x - there);
          const Lanes excess = dot(there - best, (there - x) + (best - x)),
                      allowed = ((other.weight.high - high) + (other.weight.low - low)) *
                                (own + distance);
          const auto take = [&](Lanes& kept, const Lanes& value) {
            kept = if_less(excess, allowed, value, kept);
          };
          take(owner, *k), take(high, other.weight.high), take(low, other.weight.low),
              take(distance, own);
          best = if_less(excess, allowed, there, best);
        }
        owner.store_truncated(&found[lane]);
      }
    });
    return found;
  }

  void lags(const OwnedPlaces* at, int size, const Site3& site, Eight* found) const override {
    vectorised([&](auto zero) {
      using Lanes = decltype(zero);
      using Vectors = Triples<Lanes>;
      for (int k = 0; k < size; ++k) {
        for (int lane = 0; lane < 8; lane += Lanes::width) {
          const Vectors rival = Vectors::load(at[k].owners.positions, lane),
                        arm = Vectors::load(at[k].places, lane) - rival;
          const Gap<Lanes> gap(arm, Gap<Lanes>::length_of(arm),
                               Vectors::all(site.position) - rival);
          (gap.value - at[k].owners.template lead_of<Lanes>(site, lane)).store(&found[k][lane]);
        }
      }
    });
  }

 private:
  void prepare(const EightBoxes& boxes, const EightSites& rivals) override {
    vectorised([&](auto zero) {
      using Lanes = decltype(zero);
      using Vectors = Triples<Lanes>;
      for (int lane = 0; lane < 8; lane += Lanes::width) {
        const Vectors arm =
            Vectors::load(boxes.centres, lane) - Vectors::load(rivals.positions, lane);
        const Lanes distance = Gap<Lanes>::length_of(arm), inverse = Lanes(1) / distance;
        Lanes squared;  // of the box's radius
        for (int k = 0; k < 3; ++k) {
          const Vectors axis = Vectors::load(boxes.axes[k], lane);
          const Lanes along = dot(axis, arm) * inverse;
          along.store(&alongs_[k][lane]), squared += dot(axis, axis);
        }
        const Lanes radius = sqrt(squared);
        distance.store(&distances_[lane]), radius.store(&radii_[lane]);
        min(0.5 * squared * inverse, 2 * radius).store(&bends_[lane]);
      }
    });
  }

  // If the gap is g at the centre, then (b − a − g)(b + a + g) is linear, less 2 g a. So the bend
  // in a counts only in proportion to g, which is little for sites that are close together.
  Eight least_lags(const EightBoxes& boxes, const EightSites& rivals,
                   const Site3& site) const override {
    Eight found;
    vectorised([&](auto zero) {
      using Lanes = decltype(zero);
      using Vectors = Triples<Lanes>;
      for (int lane = 0; lane < 8; lane += Lanes::width) {
        const auto load = [&](const Eight& from) { return Lanes::load(&from[lane]); };
        const Vectors rival = Vectors::load(rivals.positions, lane),
                      way = Vectors::all(site.position) - rival;
        const Gap<Lanes> gap(Vectors::load(boxes.centres, lane) - rival, load(distances_), way);
        Lanes linear;
        for (int k = 0; k < 3; ++k)
          linear +=
              abs(dot(way, Vectors::load(boxes.axes[k], lane)) + gap.value * load(alongs_[k]));
        const Lanes nearest = max(gap.to_site - load(radii_), Lanes(tiny));
        const Lanes fall = min((linear + max(gap.value, zero) * load(bends_)) / nearest,
                               linear / gap.to_site + load(bends_));
        const Lanes apart = sqrt(dot(way, way));
        (max(gap.value - fall, -apart) - 16 * epsilon * apart - rivals.lead_of<Lanes>(site, lane))
            .store(&found[lane]);
      }
    });
    return found;
  }

  Eight distances_;              // from each rival to the centre of its box
  std::array<Eight, 3> alongs_;  // the box's axes, along that ray
};

}  // namespace

Cost::Jet DistanceCost::at(double s) const {
  const double root = std::sqrt(s);
  return {root, 0.5 / root};
}

Cost::Jet DistanceCost::rise(double s, Jet at_s, double step) const {
  const double after = std::sqrt(s + step), share = step / (after * (after + at_s.value));
  return {share * after, -share * at_s.slope};
}

void DistanceCost::at_all(const double* s, int size, double* values, double* slopes) const {
  vectorised([&] {
    for (int k = 0; k < size; ++k) slopes[k] = 0.5 / (values[k] = std::sqrt(s[k]));
  });
}

std::unique_ptr<Bounds> DistanceCost::bounds() const {
  return std::make_unique<DistanceBounds>(*this);
}

}  // namespace sdot
