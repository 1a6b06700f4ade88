// A stretch changes the power on cell i by ψ_i = 2 (x − z_i) · δx. On a periodic axis it changes
// the period too, so δx is taken at the copy of x that lies by the caller's point.
#include "targets/grid_elements.h"

namespace sdot {
namespace {

template <int D>
double between(Vec<D> a, const Square<D>& square, Vec<D> b) {
  double sum = 0;
  for (int k = 0; k < D; ++k) sum += a[k] * dot(square[k], b);
  return sum;
}

// The integral of ψ_i, but for its term in x xᵀ, which is the same on all cells.
template <int D>
double linear_part(const Stretch<D>& stretch, const Potential<D>& phi, int i,
                   const Moments<D>& moments) {
  const Linear<D> share = stretch.share.shifted(phi.unwrap(i));
  return 2 *
         dot(stretch.way, share.level * moments.first - share.integral(moments) * phi.points[i]);
}

// ψ_i − ψ_j, in a form that keeps its digits for close points.
template <int D>
double jump_of(const Stretch<D>& stretch, const Potential<D>& phi, int i, int j, Vec<D> offset,
               Vec<D> x) {
  const auto& [way, share] = stretch;
  const double own = share.at(x + phi.unwrap(i));
  if (j == count(phi.points)) return 2 * dot(way, x - phi.points[i]) * own;
  const Vec<D> other = phi.points[j] + offset;
  return 2 * dot(way, other - phi.points[i]) * own +
         2 * dot(way, x - other) * dot(share.slope, phi.unwrap(i) - phi.unwrap(j) + offset);
}

}  // namespace

template <int D>
Square<D> GridElements<D>::total_square(ThreadPool& pool) const {
  std::array<Sum, D * D> sums;
  for_squares(
      [&](int pixel, const Square<D>& square) {
        const double value = grid_.value(pixel);
        for (int k = 0; k < D * D; ++k) sums[k] += value * square[k / D][k % D];
      },
      pool);
  Square<D> total;
  for (int k = 0; k < D * D; ++k) total[k / D][k % D] = sums[k];
  return total;
}

template <int D>
void GridElements<D>::differentiate(const Potential<D>& phi, double* gradient,
                                    ThreadPool& pool) const {
  const Square<D> total = total_square(pool);
  for (int a = 0; a < count(stretches_); ++a) {
    const Stretch<D>& stretch = stretches_[a];
    Sum sum{2 * between(stretch.way, total, stretch.share.slope)};
    for (int i = 0; i < count(phi.points); ++i)
      sum += linear_part(stretch, phi, i, phi.integrals.cells[i]);
    gradient[grid_.pixels() + a] = square(target_.frame.unit) * sum;
  }
}

template <int D>
Couplings<D> GridElements<D>::couplings(const Potential<D>& phi, Parts parts,
                                        ThreadPool& pool) const {
  Couplings<D> made{parts.values ? this->on_cells(pool) : SparseMoments<D>(count(phi.points)),
                    Values(target_.parameters),
                    {}};
  made.first = parts.values ? 0 : grid_.pixels();
  if (parts.values) std::fill_n(made.total.begin(), grid_.pixels(), 1 / grid_.total);
  if (parts.values && parts.places) couple_pixels_to_stretches(phi, made, pool);
  if (parts.places) couple_stretches(phi, made, pool);
  return made;
}

template <int D>
void GridElements<D>::couple_pixels_to_stretches(const Potential<D>& phi, Couplings<D>& made,
                                                 ThreadPool& pool) const {
  const std::size_t size = stretches_.size();
  for (int pixel = 0; pixel < grid_.pixels(); ++pixel)
    for (int a = 0; a < int(size); ++a) made.hessian.push_back({pixel, grid_.pixels() + a, 0});
  const auto add = [&](int pixel, auto term) {
    for (std::size_t a = 0; a < size; ++a)
      made.hessian[pixel * size + a].value += term(stretches_[a]);
  };
  for_squares(
      [&](int pixel, const Square<D>& square) {
        add(pixel, [&](const auto& by) { return 2 * between(by.way, square, by.share.slope); });
      },
      pool);
  for (int i = 0; i < made.cells.size(); ++i)
    made.cells.for_entries(i, [&](int pixel, const Moments<D>& moments) {
      add(pixel, [&](const auto& by) { return linear_part(by, phi, i, moments); });
    });
}

template <int D>
void GridElements<D>::couple_stretches(const Potential<D>& phi, Couplings<D>& made,
                                       ThreadPool& pool) const {
  const int size = count(stretches_), cells = count(phi.points);
  std::vector<std::vector<Moments<D>>> gains(cells + 1, std::vector<Moments<D>>(size));
  std::vector<Values> hessian(size, Values(size));

  // The cells carry their mass along, which gives 2 ∫ δx_a · δx_b dν.
  const Square<D> total = total_square(pool);
  for (int a = 0; a < size; ++a) {
    const auto& [way, share] = stretches_[a];
    for (int i = 0; i < cells; ++i)
      gains[i][a].first = share.shifted(phi.unwrap(i)).integral(phi.integrals.cells[i]) * way;
    for (int b = 0; b <= a; ++b) {
      const Linear<D>& other = stretches_[b].share;
      Sum sum{between(share.slope, total, other.slope)};
      for (int i = 0; i < cells; ++i) {
        const Moments<D>& cell = phi.integrals.cells[i];
        const Linear<D> second = other.shifted(phi.unwrap(i));
        sum += share.at(phi.unwrap(i)) * second.integral(cell) +
               second.level * dot(share.slope, cell.first);
      }
      hessian[a][b] = 2 * dot(way, stretches_[b].way) * sum;
    }
  }

  // And mass crosses the facets.
  Values jumps(size);
  const auto add = [&](int i, int j, Vec<D> offset, Vec<D> x, double measure) {
    for (int a = 0; a < size; ++a) {
      const double lost = measure * (jumps[a] = jump_of(stretches_[a], phi, i, j, offset, x));
      gains[i][a] += -lost * Moments<D>{1, x}, gains[j][a] += lost * Moments<D>{1, x - offset};
      for (int b = 0; b <= a; ++b) hessian[a][b] -= lost * jumps[b];
    }
  };
  for_boundaries([&](int i, Vec<D> x, double measure) { add(i, cells, {}, x, measure); }, pool);
  // On a flat facet the jumps are linear, so any points with its mean and covariance are exact.
  const Integrals<D> flat = cells_.facets_with_spreads(phi.integrals, pool);
  for (int f = 0; f < count(flat.facets); ++f) {
    const Facet<D>& facet = flat.facets[f];
    const int axes = count(flat.spreads[f]);
    for (int k = 0; k < 2 * axes && facet.j < cells; ++k)
      add(facet.i, facet.j, facet.offset,
          facet.centroid + (k % 2 ? 1 : -1) * std::sqrt(axes) * flat.spreads[f][k / 2],
          facet.jacobian / phi.site_scale / (2 * axes));
  }

  const int first = grid_.pixels();
  for (int a = 0; a < size; ++a) {
    for (int i = 0; i < cells; ++i) made.cells.add(i, first + a, gains[i][a]);
    for (int b = 0; b <= a; ++b)
      made.hessian.push_back({first + a, first + b, hessian[a][b] / (1 + (a == b))});
  }
}

template class GridElements<2>;
template class GridElements<3>;

}  // namespace sdot
