// All that the solver knows of a target. Each kind implements `Target`, `LaguerreCells` and
// `MassMap`. Everything here is in the box frame.
#pragma once

#include "base/lazy.h"

#include "solve/cloud.h"
#include "solve/elements.h"
#include "solve/smoothing.h"

namespace sdot {

// The Laguerre cells of some sites, restricted to a target. If the target is trimmed, each cell is
// also restricted to the ball in which its power is negative.
template <int D>
class LaguerreCells {
 public:
  virtual ~LaguerreCells() = default;

  virtual const Site<D>* sites() const = 0;
  // It changes the weights of these cells.
  virtual std::unique_ptr<MassMap> mass_map(ThreadPool&) = 0;
  virtual Integrals<D> integrate(ThreadPool&) = 0;

  // The rest may only be called after `integrate`, and take what that has returned.

  // Frees what only a mass map needs, since a solution keeps its cells.
  virtual void shrink(ThreadPool&) {}
  // To the cloud's points. The total is right to that relative accuracy, or as near as can be.
  virtual CellCosts<D> costs(const Target<D>&, const Cloud<D>&, const Integrals<D>&,
                             double accuracy, ThreadPool&) const = 0;
  // For the cells with these barycenters.
  virtual std::unique_ptr<Curvature<D>> curvature(const Integrals<D>&, std::vector<Vec<D>> centres,
                                                  ThreadPool&) const = 0;
  // The site whose cell holds each place.
  virtual std::vector<int> owners(const std::vector<Vec<D>>& places, ThreadPool&) const = 0;
  // The corners of each cell.
  virtual std::vector<std::vector<Vec<D>>> outlines(ThreadPool&) const = 0;
  // Gives a further site the weight that the root finder asks for, and returns where its cell lies.
  // For a tiny mass, that weight is the c-transform. The search may start at `near_site`, and leave
  // it at a better start for the next.
  virtual Vec<D> try_site(Site<D>& site, const RootFinder&, int& near_site) const = 0;
  // Adds the gradient of ∫ φ dν in the target's parameters to an array of zeros.
  virtual void differentiate(const Potential<D>& phi, Parts, double* gradient,
                             ThreadPool&) const = 0;
  // They refer to these cells. Only the quadratic cost has them.
  virtual std::unique_ptr<Elements<D>> elements() const = 0;
};

template <int D>
using Cells = std::unique_ptr<LaguerreCells<D>>;

template <int D>
struct Solved {
  Cells<D> cells;
  Integrals<D> integrals;
};

// What can be asked of a target without knowing its dimension.
struct AnyTarget {
  virtual ~AnyTarget() = default;

  // The same measure as faces in space, which curved facets can cut. Null for a solid.
  virtual const Target<3>* as_surface() const = 0;

  int dimension = 0;           // of the caller's points
  int support_dimension = 0;   // one for a curve, two for an image or a surface, three for a solid
  std::size_t basis_size = 0;  // the number of its `Elements`
  std::size_t parameters = 0;  // the numbers that `LaguerreCells::differentiate` writes
  // The time of its last few solves. A batch takes the slowest targets first, so its threads end
  // together.
  mutable std::atomic<double> usual_seconds{0};
};

// In the multiscale method, each coarse site stands for so many that follow each other.
inline constexpr int cluster_size = 4;

// A probability measure.
template <int D>
class Target : public AnyTarget {
 public:
  // The cells of the cloud's sites, or of a few that `refined_cells` will make into them.
  virtual Cells<D> cells(std::vector<Site<D>> sites, const Cloud<D>&, ThreadPool&) const = 0;
  // The same, with weights that continue a solution for fewer sites on this target or a coarser
  // copy. Coarse site k is sites[kept[k]].
  virtual Cells<D> refined_cells(const Solved<D>& coarse, std::vector<Site<D>> sites,
                                 const std::vector<int>& kept, const Cloud<D>&,
                                 ThreadPool&) const = 0;
  // The same for a whole cloud that has moved. Its site now[k] was site k of earlier cells, which
  // may have been on any target, or may be null.
  virtual Cells<D> moved_cells(const LaguerreCells<D>* /*earlier*/, const std::vector<int>& /*now*/,
                               std::vector<Site<D>> sites, const Cloud<D>& cloud,
                               ThreadPool& pool) const {
    return cells(std::move(sites), cloud, pool);
  }
  // The same for weights that must stay as they are. Sites without a cell may leave the cloud.
  virtual Cells<D> fixed_cells(Cloud<D>& cloud, ThreadPool& pool) const {
    return cells(cloud.sites, cloud, pool);
  }

  // Whether some of its mass lies along lines, or within rounding of them for a cost that has ties.
  virtual bool is_threadlike() const { return false; }

  // The smoothed problem for the cloud, or null if the exact cells make the quicker start.
  virtual std::unique_ptr<Smoothing<D>> smoothing(const Cloud<D>&, ThreadPool&) const { return {}; }

  // A copy in the same frame with about `coarsening` times fewer elements, made when first needed.
  const Target& coarser(ThreadPool& pool) const {
    return *coarser_.get([&] { return make_coarser(pool); });
  }

  Frame<D> frame;
  double second_moment = 0;
  bool takes_balls = false;
  bool starts_cheaply = false;  // its smoothed problem takes about as long as one diagram
  // As many pixels or voxels of one value would be as concentrated. Zero if it has no coarser copy.
  double elements = 0;
  double coarsening = 1;

 private:
  virtual std::unique_ptr<Target> make_coarser(ThreadPool&) const { return nullptr; }

  Lazy<std::unique_ptr<Target>> coarser_;
};

}  // namespace sdot
