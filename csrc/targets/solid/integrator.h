// The mass or the moments of a solid over polyhedra. An `Amount` is a double or `Moments<3>`.
#pragma once

#include "base/kd_tree.h"
#include "base/rows.h"
#include "targets/solid/solid.h"

namespace sdot {

template <class Amount>
inline constexpr bool has_moments = !std::is_same_v<Amount, double>;

template <class Amount>
Amount amount_of(const Moments<3>& moments) {
  if constexpr (has_moments<Amount>)
    return moments;
  else
    return moments.mass;
}
inline double mass_of(double mass) { return mass; }
inline double mass_of(const Moments<3>& moments) { return moments.mass; }

// A facet, as one of its two cells has it.
struct Side {
  int neighbour;
  float width;
  double area, projected_area;

  double rounding() const { return 32 * epsilon * width; }  // in the area
};

// A side with its means, which serve the cell on the other side too.
template <class Amount>
struct IntegratedSide : Side {
  double density;
  Amount column;
  float reach;  // of the two sites, whose rounding moves the facet
};

template <class Amount>
struct CellSum {
  Amount amount{};
  double rounding = 0;

  // The means come from `integrated`, which is the same side or its twin in the other cell.
  void add(const Side& side, const IntegratedSide<Amount>& integrated) {
    amount += side.projected_area * integrated.column;
    rounding += 4 * epsilon *
                (std::abs(side.projected_area * mass_of(integrated.column)) +
                 integrated.reach * side.area * integrated.density);
  }
};

inline Facet<3> facet_of(const Polyhedra& diagram, int i, int j, double area, double density,
                         Vec3 centroid) {
  const double scale = jacobian_scale(diagram, i, j) * area;
  return {i,        site_of(j),      diagram.copies.shift(j),
          centroid, scale * density, scale / diagram.volume()};
}

inline Facet<3> boundary_of(const Polyhedra& diagram, const Cell& cell, const Interior& interior) {
  const double scale = 0.5 / std::sqrt(cell.ball.radius2 + tiny);
  return {cell.self,
          diagram.size(),
          {},
          interior.boundary.centroid(),
          std::max(scale * interior.boundary.weight, 0.0),
          0};
}

// For one cell after another. Each thread has its own.
template <class Amount>
class CellIntegrator {
 public:
  CellIntegrator(const Solid& solid, const Polyhedra& diagram) : solid_(solid), diagram_(diagram) {}

  // What `cell` holds, but for its facets with neighbours before `from`. The facets that it stands
  // for are listed as `owned`, and the others with neighbours as `awaited`.
  CellSum<Amount> integrate(int from = 0) {
    means_.assign(cell.facets.size(), {});
    if (has_moments<Amount>) sums_.assign(cell.facets.size(), {});
    interior = solid_.integrate(cell, from, has_moments<Amount> ? Detail::moments : Detail::masses,
                                means_.data(), sums_.data());
    CellSum<Amount> sum{amount_of<Amount>(interior.moments), interior.rounding};
    owned.clear(), awaited.clear(), centroids.clear();
    for (int f = 0; f < count(cell.facets); ++f) {
      const Cell::Facet& facet = cell.facets[f];
      const int j = facet.neighbour;
      if (means_[f].share == 0 && diagram_.has_balls) continue;
      const double share = diagram_.has_balls ? means_[f].share : 1;
      const Side side{j, float(facet.width), share * norm(facet.area),
                      dot(facet.area, solid_.along)};
      if (comes_before(facet, from)) {
        awaited.push_back(side);
        continue;
      }
      double reach = j < 0 || site_of(j) == cell.self
                         ? 0
                         : max_norm(cell.site.position + diagram_.site(j).position);
      if (!diagram_.has_balls) reach = std::min(reach, far_out);
      const IntegratedSide<Amount> integrated{side, means_[f].density,
                                              amount_of<Amount>(means_[f].column),
                                              float(std::max(1.0, reach))};
      sum.add(side, integrated);
      if (j >= 0 && !stands_for(cell.self, j)) awaited.push_back(side);
      if (!stands_for(cell.self, j)) continue;
      owned.push_back(integrated);
      if (has_moments<Amount>) centroids.push_back(sums_[f].centroid());
    }
    return sum;
  }

  Cell cell;
  Interior interior;
  std::vector<Side> awaited;
  std::vector<IntegratedSide<Amount>> owned;
  std::vector<Vec3> centroids;  // of the owned sides, if there are moments

 private:
  const Solid& solid_;
  const Polyhedra& diagram_;
  std::vector<FacetMeans> means_;
  std::vector<FacetSums> sums_;
};

// For all cells. The first of the two cells at a facet owns it, and integrates it for both. But
// across a seam, or with balls, each integrates it for itself.
template <class Amount>
class DiagramIntegrator {
 public:
  using Search = Polyhedra::Search;

  DiagramIntegrator(const Solid& solid, Polyhedra& diagram, ThreadPool& pool)
      : owned(diagram.size()),
        centroids(diagram.size()),
        amounts(diagram.size()),
        rounding(diagram.size()),
        volumes(diagram.size()),
        boundaries(diagram.has_balls ? diagram.size() : 0),
        solid_(solid),
        diagram_(diagram),
        pool_(pool),
        awaited_(diagram.size()) {}

  // After a short step few cells have new neighbours, and searching for those is most of the work
  // of clipping. So if a sample finds few, the other cells are only clipped by their old ones.
  void clip_all() {
    diagram_.refit(pool_);
    if (diagram_.has_balls) return void(clip(up_to(diagram_.size())));  // nothing would prove it
    std::vector<int> sample, others;
    for (int i = 0; i < diagram_.size(); ++i) (i % sample_period ? others : sample).push_back(i);
    if (clip(sample) <= few_changes * count(sample)) {
      clip(others, Search::no);
      mend_overlaps(others);
      // No cell can be too small, so this proves that none is too large.
      const double total = pool_.sum(diagram_.size(), [&](int i) { return volumes[i]; });
      if (total <= (1 + volume_rounding) * diagram_.volume()) return;
    }
    clip(others);
  }

  // Clips these cells anew, and integrates their own facets. Returns how many had new neighbours.
  int clip(const std::vector<int>& cells, Search search = Search::yes) {
    std::atomic<int> changed{0};
    pool_.for_ranges(count(cells), grain_for(cells), [&](int begin, int end) {
      CellIntegrator<Amount> integrator(solid_, diagram_);
      for (int k = begin; k < end; ++k) {
        pool_.check();
        const int i = cells[k];
        if (diagram_.update(i, integrator.cell, search)) ++changed;
        keep(i, integrator.integrate(diagram_.has_balls ? 0 : i));
        owned.assign(i, integrator.owned);
        if (diagram_.has_balls)
          volumes[i] = std::max(integrator.interior.size, 0.0),
          boundaries[i] = boundary_of(diagram_, integrator.cell, integrator.interior);
        else
          volumes[i] = integrator.cell.volume, awaited_.assign(i, integrator.awaited);
        if (has_moments<Amount>) centroids.assign(i, integrator.centroids);
      }
    });
    return changed;
  }

  // Completes the amounts of cells that were clipped, once all that changed have been.
  void add_up(const std::vector<int>& cells) {
    pool_.for_ranges(count(cells), 4 * grain_for(cells), [&](int begin, int end) {
      CellIntegrator<Amount> integrator(solid_, diagram_);
      for (int k = begin; k < end; ++k) {
        const int i = cells[k];
        CellSum<Amount> sum{amounts[i], rounding[i]};
        for (const Side& side : awaited_[i]) {
          if (copy_of(side.neighbour)) continue;
          const auto* twin = twin_of(i, side);
          if (!twin) {
            diagram_.clip(i, integrator.cell);
            sum = integrator.integrate();
            break;
          }
          sum.add(side, *twin);
          sum.rounding +=
              std::abs((side.projected_area + twin->projected_area) * mass_of(twin->column));
        }
        keep(i, sum);
      }
    });
  }

  // Where the owned sides of each of these cells start in a list of them all, and where that ends.
  std::vector<int> starts(int begin, int end) const {
    std::vector<int> found{0};
    for (int i = begin; i < end; ++i) found.push_back(found.back() + count(owned[i]));
    return found;
  }

  // Frees their sides.
  void release(int begin, int end) {
    owned.release(begin, end), awaited_.release(begin, end), centroids.release(begin, end);
    if (diagram_.size() > many_sites && end == diagram_.size()) return_freed_memory();
  }

  Rows<IntegratedSide<Amount>> owned;
  Rows<Vec3> centroids;  // of those, if there are moments
  std::vector<Amount> amounts;
  Values rounding, volumes;
  std::vector<Facet<3>> boundaries;  // of the balls, if there are any

 private:
  static constexpr int sample_period = 16;
  static constexpr double few_changes = 0.08, volume_rounding = 1e-12;

  // A cell that has missed a neighbour is too large, and so is one of its facets. Once all facets
  // agree with their twins, the cells cover the domain a whole number of times.
  void mend_overlaps(std::vector<int> cells) {
    std::vector<bool> is_exact(diagram_.size(), true);
    for (const int i : cells) is_exact[i] = false;
    while (!cells.empty()) {
      const std::vector<int> large = permuted(
          cells, pool_.select(count(cells), [&](int k) { return is_too_large(cells[k]); }));
      for (const int i : large) is_exact[i] = true;
      cells.clear();
      for (const int i : large)
        for (const int j : diagram_.neighbours[i])
          if (!is_exact[site_of(j)]) cells.push_back(site_of(j));
      std::sort(cells.begin(), cells.end());
      cells.erase(std::unique(cells.begin(), cells.end()), cells.end());
      clip(large);
    }
  }

  bool is_too_large(int i) const {
    const auto exceeds_twin = [&](const auto& sides, const auto& all_twins) {
      return std::any_of(sides.begin(), sides.end(), [&](const Side& side) {
        const auto& twins = all_twins[site_of(side.neighbour)];
        return std::none_of(twins.begin(), twins.end(), [&](const Side& twin) {
          return twin.neighbour == label_back(i, side.neighbour) &&
                 side.area - twin.area <= side.rounding();
        });
      });
    };
    return exceeds_twin(awaited_[i], owned) || exceeds_twin(owned[i], awaited_);
  }

  static int grain_for(const std::vector<int>& cells) {
    return std::clamp(count(cells) / 32, 4, 256);
  }

  void keep(int i, const CellSum<Amount>& sum) {
    amounts[i] = sum.amount, rounding[i] = sum.rounding;
  }

  // Null if the two cells disagree on their facet, as they may where others lie in nearly its
  // plane. What passes adds noise to the mass, which must stay near the bound on its rounding.
  const IntegratedSide<Amount>* twin_of(int i, const Side& side) const {
    for (const IntegratedSide<Amount>& other : owned[side.neighbour])
      if (other.neighbour == i && std::abs(other.area - side.area) <= side.rounding())
        return &other;
    return nullptr;
  }

  const Solid& solid_;
  Polyhedra& diagram_;
  ThreadPool& pool_;
  Rows<Side> awaited_;
};

}  // namespace sdot
