// The cells of a cost that is not quadratic. Their facets are curved, and are followed to within a
// small share of the tolerance (for p = 1 see Hartmann and Schuhmacher 2020).
#pragma once

#include <stdexcept>

#include "targets/surface/curved/pieces.h"

namespace sdot {

class CurvedCells final : public SurfaceCells {
 public:
  CurvedCells(const Surface&, std::vector<Site3> sites, const Cloud<3>&, int cells_per_tile,
              ThreadPool&);

  void shrink(ThreadPool& pool) override { SurfaceCells::shrink(pool), known_.clear(); }
  Integrals<3> integrate(ThreadPool& pool) override;
  CellCosts<3> costs(const Target<3>&, const Cloud<3>&, const Integrals<3>&, double,
                     ThreadPool&) const override {
    return costs_;
  }
  std::unique_ptr<Curvature<3>> curvature(const Integrals<3>&, std::vector<Vec3> centres,
                                          ThreadPool& pool) const override;
  std::vector<std::vector<Vec3>> outlines(ThreadPool& pool) const override;
  void differentiate(const Potential<3>& phi, Parts, double* gradient, ThreadPool&) const override;
  std::unique_ptr<Elements<3>> elements() const override {
    throw std::invalid_argument("only the squared distance has elements");
  }

 private:
  void sum_tiles(const std::vector<int>& listed, ThreadPool& pool) override;
  std::unique_ptr<PieceMeter> meter() const override;

  // Calls visit(sums, piece, fans, candidates) for every piece, and returns each tile's sums.
  template <class Sums, class Visit>
  std::vector<Sums> sweep(ThreadPool& pool, Visit visit) const {
    std::vector<Sums> sums(tiling_.size());
    // The gradient is wanted to 1e-6 at best, and it is often a small difference.
    const FanRule rule(std::clamp(100 * accuracy_, 1e-9, 1e-4), true_cost().reach);
    tiling_.for_tiles(up_to(tiling_.size()), pool, [&] {
      return [&, piece = CurvedPieces(surface_, tiling_, accuracy_, known_arcs()),
              fans = rule](int t) mutable {
        piece.sweep(
            t, [&] { visit(sums[t], std::as_const(piece), fans, tiling_.tile(t).candidates); });
      };
    });
    return sums;
  }
  KnownArcs* known_arcs() const { return known_.empty() ? nullptr : known_.data(); }
  const CurvedCost& true_cost() const { return static_cast<const CurvedCost&>(*true_cost_); }

  // The cells of perturbed sites or of a perturbed cost are still integrated with these. There are
  // no points if the sites are fewer than the cloud's, and only serve as a start.
  const std::shared_ptr<const Cost> true_cost_;
  const std::vector<Vec3> points_;
  const double accuracy_;  // of the masses, relative
  CellCosts<3> costs_;
  mutable std::vector<KnownArcs> known_;  // for each tile of an image, until the solve has ended
};

}  // namespace sdot
