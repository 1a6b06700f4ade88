// The weighted points that a power diagram is made of.
#pragma once

#include "base/vec.h"

namespace sdot {

// A sum of two doubles. The edge between sites a distance d apart moves by 1/d times the
// difference of their weights, so close sites need more digits than one double holds.
struct Weight {
  double high = 0, low = 0;

  Weight& operator+=(double step) {
    const auto [sum, error] = two_sum(high, step);
    const double rest = low + error;
    high = sum + rest;
    low = rest - (high - sum);
    return *this;
  }
};

inline Weight exact_sum(double a, double b) {
  const auto [sum, error] = two_sum(a, b);
  return {sum, error};
}

inline Weight operator+(Weight w, double step) { return w += step; }
inline double operator-(Weight a, Weight b) { return (a.high - b.high) + (a.low - b.low); }
inline bool operator==(Weight a, Weight b) { return a.high == b.high && a.low == b.low; }

inline Weight at_most(Weight w, Weight bound) { return w - bound > 0 ? bound : w; }

// Its power at x is |x − position|² − weight.
template <int D>
struct Site {
  Vec<D> position;
  Weight weight;
};

using Site3 = Site<3>;

template <int D>
std::vector<Weight> weights_of(const Site<D>* sites, int size) {
  std::vector<Weight> weights(size);
  for (int i = 0; i < size; ++i) weights[i] = sites[i].weight;
  return weights;
}

// Site b has the lower power where 2 (x − a)·(b − a) exceeds this.
template <int D>
double lift(const Site<D>& a, const Site<D>& b) {
  return norm2(b.position - a.position) - (b.weight - a.weight);
}

}  // namespace sdot
