// The seam: all that the solver knows of a target. Each kind implements these three classes.
// Everything here is in the box frame. Calls cross the seam once per diagram, not once per cell.
#pragma once

#include <memory>

#include "linear/laplacian.h"
#include "solve/cloud.h"

namespace sdot {

// Of a cell.
template <int D>
struct Moments {
  double mass = 0;
  Vec<D> first;         // ∫ x ρ
  double unfolded = 0;  // ∫ (|x|² − |x wrapped into the box|²) ρ, or within a ball all of ∫ |x|² ρ

  Moments& operator+=(const Moments& b) {
    return *this = {mass + b.mass, first + b.first, unfolded + b.unfolded};
  }
  friend Moments operator*(double s, const Moments& a) {
    return {s * a.mass, s * a.first, s * a.unfolded};
  }
  Moments operator-() const { return {-mass, -1 * first, -unfolded}; }
};

// Where cells i and j meet, under dμ = ρ dσ / (2 |z_i − z_j|), in the frame of i. On the rim of
// a ball, j is the number of sites, and x takes the place of z_j.
template <int D>
struct Border {
  int i, j;
  Vec<D> offset;  // from site j to the periodic copy of it that is i's neighbour
  Vec<D> centroid;
  std::array<Vec<D>, D == 2 ? 1 : 3>
      spreads;                 // the covariance of μ is the sum of their outer squares
  double conductance;          // ∫ dμ
  double uniform_conductance;  // the same, were the density even
};

// What the value and its derivatives read.
template <int D>
struct Integrals {
  std::vector<Moments<D>> cells;  // exactly zero where a mass is within rounding of it
  Buffer<Border<D>> borders;      // one that misses the target may be there, with no conductance
};

// What starved cells may ask for. No weight is raised above the ceiling.
struct Claims {
  Values masses;
  Weight ceiling{infinity, 0};
};

// What Newton's method reads. It follows the weights of the cells that it was made for.
class Scales {
 public:
  virtual ~Scales() = default;

  // Brings the cells and their masses up to date, and raises the weight of each cell that is
  // starved of its claim. Gives up after about `effort` raises per site.
  virtual bool weigh(double effort) = 0;
  // Only as much of that as `Cells::integrate` needs.
  virtual bool settle(double effort) = 0;

  virtual const Values& masses() const = 0;
  virtual const Values& rounding() const = 0;  // a bound on the error in each mass

  // The masses' derivative in the weights. No link falls below either cell's damping times what it
  // would be if the cells had their `wanted` masses spread evenly over them. That is connected
  // even where the support is not.
  virtual void derivative(const Values& dampings, const Values& wanted, Laplacian&) = 0;
  // What each cell gains with its weight along the rim of its ball, if it has one.
  virtual Values rims() const { return {}; }
  // Whether it also stiffens links along which earlier steps moved more mass than foreseen.
  virtual bool learns() const { return false; }
};

// The power cells of some sites, on a target. If that is trimmed, each keeps to the ball in which
// its power is negative.
template <int D>
class Cells {
 public:
  virtual ~Cells() = default;

  virtual Site<D>* sites() = 0;
  virtual std::unique_ptr<Scales> scales(const Claims& claims, Team&) = 0;
  virtual Integrals<D> integrate(Team&) const = 0;

  virtual std::unique_ptr<Cells> clone() const = 0;
  // A start for more sites, with weights guessed from these solved cells; lower ones if `timid`.
  // Site k here is sites[kept[k]], and stood for sites `group` k to `group` (k + 1).
  virtual std::unique_ptr<Cells> refined(const Integrals<D>&, std::vector<Site<D>> sites,
                                         const std::vector<int>& kept, int group, bool timid,
                                         Team&) const = 0;

  // The site whose cell holds each place.
  virtual std::vector<int> owners(const std::vector<Vec<D>>& places, Team&) const = 0;
  // The corners of each cell.
  virtual std::vector<std::vector<Vec<D>>> outlines(Team&) const = 0;
  // Gives a further site the weight at which its cell would take `mass`, and returns where.
  // The search may start at `near_site`, and leave it at a better start for the next.
  virtual Vec<D> sprout(Site<D>& site, double mass, int& near_site, Team&) const = 0;
  // The gradient in the target's parameters of ∫ φ dν, for a φ of mean zero that is
  // unit² |x − points[k]|² − levels[k] on cell k, plus `everywhere` if there are balls.
  virtual void differentiate(const std::vector<Vec<D>>& points, const Values& levels,
                             double everywhere, double* gradient, Team&) const = 0;
};

// What can be asked of a target without knowing its dimension.
struct AnyTarget {
  virtual ~AnyTarget() = default;

  int dimension = 0;           // of the caller's points
  std::size_t parameters = 0;  // the numbers that `Cells::differentiate` writes
};

// A probability measure.
template <int D>
struct Target : AnyTarget {
  // Cells to be solved for: of the cloud, or of a few sites that `refined` will make into it.
  virtual std::unique_ptr<Cells<D>> cells(std::vector<Site<D>> sites, const Cloud<D>&,
                                          Team&) const = 0;
  // The same for a whole cloud, whose site now[k] was site k of earlier cells on any target.
  virtual std::unique_ptr<Cells<D>> cells_after(const Cells<D>& /*earlier*/,
                                                const std::vector<int>& /*now*/,
                                                std::vector<Site<D>> sites, const Cloud<D>& cloud,
                                                Team& team) const {
    return cells(std::move(sites), cloud, team);
  }
  // Cells of weights that must stay as they are. Sites that have none may leave the cloud.
  virtual std::unique_ptr<Cells<D>> fixed_cells(Cloud<D>&, Team&) const = 0;

  Frame<D> frame;
  double second_moment = 0;
  double rough_tolerance = 0.3;  // enough for cells that `refined` starts from
  bool takes_balls = false;
  int thin_in = 0;  // the dimension of its space, if its support has fewer
};

}  // namespace sdot
