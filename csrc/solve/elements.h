// A target is a sum of basis functions, as in the finite element method: one for each pixel or
// voxel, or for each corner of each face. Their integrals over the cells and the facets give the
// means of a field, and the second derivatives in the target.
#pragma once

#include "base/thread_pool.h"
#include "solve/sparse_moments.h"

namespace sdot {

// The parameters of a target in which a derivative is wanted. Others may be left out.
struct Parts {
  bool values = true;  // of the density
  bool places = true;  // the vertices, the extent or the affine
};

// The caller's cost to points[k], less levels[k], on each cell k, plus `everywhere` if there are
// balls. It has mean zero.
template <int D>
struct Potential {
  const std::vector<Vec<D>>& points;
  const Integrals<D>& integrals;  // of those cells
  Values levels;
  double everywhere = 0;
  std::vector<Vec<D>> unwraps{};  // from each point to the caller's; periodic boxes only
  double site_scale = 1;          // as `Cloud::scale`

  Vec<D> unwrap(int k) const { return unwraps.empty() ? Vec<D>{} : unwraps[k]; }
};

// Derivatives in the target's parameters, while the weights stay. The target is not normalised anew
// as it changes, and costs are those of the box frame.
template <int D>
struct Couplings {
  // It stands for the entries (a, b) and (b, a), which add up on the diagonal.
  struct Term {
    int a, b;
    double value;
  };

  SparseMoments<D> cells;     // of the moments of each cell
  Values total;               // of the whole mass
  std::vector<Term> hessian;  // of ∫ φ dν
  int first = 0;              // no parameter before this one is wanted
};

// Integrals under dσ / |∇p_i − ∇p_j|, in the frame of cell i. A facet may come in parts.
template <int D>
struct FacetElements {
  struct Pair {
    int i, j;
    Vec<D> offset;  // as in `Facet`
  };

  int add(Pair pair) { return pairs.push_back(pair), moments.add_row(); }

  std::vector<Pair> pairs;
  SparseMoments<D> moments;
};

// The basis functions are scaled so that the caller's values make them into the normalised target.
template <int D>
class Elements {
 public:
  virtual ~Elements() = default;

  virtual SparseMoments<D> on_cells(ThreadPool&) const = 0;
  // In blocks, whose number does not depend on the threads.
  virtual std::vector<FacetElements<D>> on_facets(ThreadPool&) const = 0;
  virtual Couplings<D> couplings(const Potential<D>& phi, Parts, ThreadPool&) const = 0;
};

}  // namespace sdot
