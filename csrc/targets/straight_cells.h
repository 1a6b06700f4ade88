// What the quadratic cost makes of the moments of cells and facets, on any target.
#pragma once

#include "solve/target.h"

namespace sdot {

template <int D, class Base = LaguerreCells<D>>
class StraightCells : public Base {
 public:
  using Base::Base;

  // The ∫ |x|² of all cells together is known, so none needs its own. But for a good fit the terms
  // nearly cancel, and the cells must integrate anew.
  CellCosts<D> costs(const Target<D>& target, const Cloud<D>& cloud, const Integrals<D>& integrals,
                     double accuracy, ThreadPool& pool) const final {
    // The error of the cost by moments, over the size of its terms. Good fits reach half this.
    constexpr double rounding = 16 * epsilon;
    CellCosts<D> found{0, std::vector<Vec<D>>(cloud.size()), Values(cloud.size(), 1)};
    const double known =
        cloud.constraint->has_balls() || integrals.has_whole_seconds ? 0 : target.second_moment;
    Sum total = pool.exact_sum(cloud.size(), [&](int k) {
      const Vec<D> point = cloud.points[k];
      const Moments<D>& cell = integrals.cells[k];
      if (cell.mass > 0) found.levers[k] = point - cell.first / cell.mass;
      return cell.second + dot(point, cell.mass * point - 2 * cell.first);
    });
    const double terms = known + pool.sum(cloud.size(), [&](int k) {
      return std::abs(integrals.cells[k].second) + integrals.cells[k].mass * norm2(cloud.points[k]);
    });
    total += known;
    found.total =
        rounding * terms <= accuracy * total ? total : squared_distances(cloud.points, pool);
    return found;
  }

  std::unique_ptr<Curvature<D>> curvature(const Integrals<D>& integrals,
                                          std::vector<Vec<D>> centres,
                                          ThreadPool& pool) const final {
    return std::make_unique<Flat>(integrals.cells, facets_with_spreads(integrals, pool),
                                  std::move(centres));
  }

  // The sum of ∫ |x − points[k]|² dν over the cells k. It is slower than working from the moments,
  // but has only positive terms, and so keeps its digits however small it is.
  virtual double squared_distances(const std::vector<Vec<D>>& points, ThreadPool&) const = 0;
  virtual Integrals<D> facets_with_spreads(const Integrals<D>& known, ThreadPool&) const = 0;

 private:
  // The gradient of the cost is 2 (z − x), so it varies along a facet as the place does.
  struct Flat final : Curvature<D> {
    using typename Curvature<D>::Pair;

    Flat(const std::vector<Moments<D>>& of_cells, Integrals<D> of_facets,
         std::vector<Vec<D>> barycenters)
        : cells(of_cells), spreads(std::move(of_facets.spreads)), centres(std::move(barycenters)) {
      this->facets = std::move(of_facets.facets);
      centres.emplace_back();  // for the slack
    }

    Pair arms(int f) const override {
      const Facet<D>& facet = this->facets[f];
      const Vec<D> own = facet.centroid - centres[facet.i],
                   other = facet.centroid - facet.offset - centres[facet.j];
      return {{{-2 * own, own}, {-2 * other, other}}};
    }
    Pair covariances(int f, const Motion<D>& of_i, const Motion<D>& of_j) const override {
      const Vec<D> slope = (of_i.tilt - of_j.tilt) - 2 * (of_i.move - of_j.move);
      Vec<D> sum;
      for (const Vec<D> spread : spreads[f]) sum += dot(spread, slope) * spread;
      return {{{-2 * sum, sum}, {-2 * sum, sum}}};
    }
    Vec<D> within(int k, Vec<D> move) const override { return 2 * cells[k].mass * move; }

    const std::vector<Moments<D>>& cells;
    Buffer<Spreads<D>> spreads;
    std::vector<Vec<D>> centres;
  };
};

}  // namespace sdot
