// Linear steps for trimmed transport, in which two more nodes join the graph of the cells.
//
// The void has weight zero, holds what no ball covers, and borders on their rims. The ceiling is
// the highest weight. The sites that have it hold no more than they may, and move as one.
#pragma once

#include "linear/multigrid.h"
#include "solve/cloud.h"

namespace sdot {

// A site that holds less than this share of what it may counts as holding nothing.
inline constexpr double idle_share = 1e-9;

// Numbers the free sites, then the ceiling if any has it, then the void if there is one.
struct Contraction {
  Contraction(const std::vector<char>& capped, bool has_void);

  std::vector<int> nodes;  // for each site, and last for the void
  int size = 0, ceiling = -1;
};

struct TrimmedStep {
  // What is known of each site. `depths` are how far weights lie below the ceiling, and `rims` the
  // links to the void.
  struct Sites {
    const Values &capacities, &held, &depths, &rims, &units;
    double total;  // that they are to hold
  };
  // Moves the weights so that, to first order, each site is full, has the ceiling, or would
  // need more than that to hold anything. `damping` ties the ceiling to all the others.
  void solve(const Laplacian& links, Sites sites, Trim trim, double damping, double accuracy,
             Team& team);

  // Puts the weights at `from` plus a share of the step, and returns the ceiling.
  template <int D>
  Weight apply(const std::vector<Weight>& from, Weight ceiling, double length,
               Site<D>* sites) const {
    const Weight moved = ceiling.high < infinity ? ceiling + length * rise : ceiling;
    for (int i = 0; i < count(from); ++i) {
      const Weight weight = from[i] + length * rises[i];
      const bool stays = capped[i] && (length == 1 || from[i] == ceiling);
      sites[i].weight = stays || weight - moved > 0 ? moved : weight;
      for (const int guide : guides_[i])
        if (const Weight safe = from[i] + (guide < 0 ? 0 : length * rises[guide] + leeways_[guide]);
            guide >= 0 && sites[i].weight - safe > 0)
          sites[i].weight = safe;
    }
    return moved;
  }

  bool plain = false;  // whether to keep the first guess: that is slower, but surely leads uphill
  Values rises;
  double rise = 0;  // of the ceiling
  std::vector<char> capped;

 private:
  void choose_guides(Sites sites);
  void measure_leeways(const Laplacian& links, Sites sites);
  void cap_enough(Sites sites, Trim trim);
  void solve_as_capped(const Laplacian& links, Sites sites, Trim trim, double damping,
                       double accuracy, Multigrid& multigrid, Team& team);

  std::vector<char> emptied_;
  // A site without mass may be about to take some, and would swamp its neighbours if it followed
  // the ceiling far. So it stays within a leeway of the last and the next site that hold some, and
  // is fed like any starved one.
  std::vector<std::array<int, 2>> guides_;
  Values leeways_;
};

template <int D>
void cap_weights(Site<D>* sites, int size, Weight ceiling) {
  for (int i = 0; i < size; ++i)
    if (sites[i].weight - ceiling > 0) sites[i].weight = ceiling;
}

// Infinite unless points are trimmed.
template <int D>
Weight ceiling_of(const Site<D>* sites, int size, Trim trim) {
  if (!trim.points) return {infinity, 0};
  return std::max_element(sites, sites + size,
                          [](const auto& a, const auto& b) { return a.weight - b.weight < 0; })
      ->weight;
}

}  // namespace sdot
