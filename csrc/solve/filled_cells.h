// What can also be asked of the cells of a target that fills its box, as an image or a volume does.
#pragma once

#include "base/thread_pool.h"
#include "base/vec.h"

namespace sdot {

// One facet of one cell, in the frame of that cell.
template <int D>
struct CellSide {
  static constexpr int wall = -1, rim = -2;

  int cell, other;
  Vec<D> offset;  // as in `Facet`
  Vec<D> normal;  // outwards; to the other site, if there is one
  // Counter-clockwise round the cell in the plane, and as seen from outside in space.
  std::vector<Vec<D>> corners;
};

template <int D>
class FilledCells {
 public:
  virtual ~FilledCells() = default;

  // Those of each cell, within any ball. Arcs are cut into straight parts. In the plane those are
  // sides on the `rim`, but in space the sphere is left open.
  virtual std::vector<std::vector<CellSide<D>>> sides(ThreadPool&) const = 0;
  // ∫ (x − centre) (x − centre)ᵀ dν over each cell.
  virtual std::vector<Square<D>> second_moments(const std::vector<Vec<D>>& centres,
                                                ThreadPool&) const = 0;
};

}  // namespace sdot
