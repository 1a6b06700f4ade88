// The elements of an image or a volume, which are its pixels. Its extent or affine moves them all.
#pragma once

#include "targets/grid.h"
#include "targets/straight_cells.h"

namespace sdot {

// One number of an extent or an affine. It moves each place x by way · share(x).
template <int D>
struct Stretch {
  Vec<D> way;
  Linear<D> share;
};

// Among the parameters, the stretches follow the pixels.
template <int D>
class GridElements : public Elements<D> {
 public:
  GridElements(const StraightCells<D>& cells, const Target<D>& target, const Grid& grid,
               std::vector<Stretch<D>> stretches)
      : cells_(cells), target_(target), grid_(grid), stretches_(std::move(stretches)) {}

  Couplings<D> couplings(const Potential<D>& phi, Parts, ThreadPool&) const final;
  // As `LaguerreCells::differentiate`, in the stretches.
  void differentiate(const Potential<D>& phi, double* gradient, ThreadPool&) const;

 protected:
  // Calls visit(pixel, ∫ x xᵀ times its basis function). Each cell counts in its own frame, and a
  // pixel may come in parts.
  virtual void for_squares(const std::function<void(int, const Square<D>&)>&,
                           ThreadPool&) const = 0;
  // Calls visit(cell, place, μ) for quadrature points on the boundaries of any balls.
  virtual void for_boundaries(const std::function<void(int, Vec<D>, double)>&,
                              ThreadPool&) const = 0;

 private:
  Square<D> total_square(ThreadPool&) const;
  void couple_stretches(const Potential<D>& phi, Couplings<D>&, ThreadPool&) const;
  void couple_pixels_to_stretches(const Potential<D>& phi, Couplings<D>&, ThreadPool&) const;

  const StraightCells<D>& cells_;
  const Target<D>& target_;
  const Grid& grid_;
  const std::vector<Stretch<D>> stretches_;
};

}  // namespace sdot
