// The integrals over curved cells and their facets, from which the value and its derivatives are
// made.
#include "base/pair_map.h"
#include "targets/curved/cells.h"

namespace sdot {
namespace {

// Calls visit(sample, mass) at the nodes of a piece. The samples are in the sheet's axes.
template <class Visit>
void for_mass_nodes(const PieceMaker& piece, Visit visit) {
  const auto add = [&](PatchIndex index, const BilinearPatch& patch, const auto& nodes) {
    const Vec2 corner{1.0 * index[0], 1.0 * index[1]};
    for (const auto& [place, weight] : nodes)
      visit(piece.focus.sample(place), weight * patch.density(piece.sheet.to_grid(place) - corner));
  };
  piece.fans.integrate(piece.surface(), piece.sheet, piece.focus, piece.arcs, true, add);
}

struct PieceIntegrals {
  int site;
  double mass;
  Vec3 arm;  // from the site
  CostMoments of_cost;
};

// Moments about the first node, so that the covariance keeps its digits.
struct SlopeSums {
  void add(const FacetSlopes::Pair& slopes, double mass) {
    if (weight == 0) anchor = slopes;
    weight += mass;
    for (int k = 0; k < 6; ++k) {
      const double pull = mass * (slopes[k] - anchor[k]);
      first[k] += pull;
      for (int l = 0; l < 6; ++l) second[k][l] += pull * (slopes[l] - anchor[l]);
    }
  }

  FacetSlopes finish() const {
    FacetSlopes made;
    for (int k = 0; k < 6; ++k) {
      made.means[k] = anchor[k] + first[k] / weight;
      for (int l = 0; l < 6; ++l)
        made.covariance[k][l] = (second[k][l] - first[k] * first[l] / weight) / weight;
    }
    return made;
  }

  int i = 0, j = 0;
  double weight = 0, uniform = 0;
  FacetSlopes::Pair anchor{}, first{};
  std::array<FacetSlopes::Pair, 6> second{};
};

}  // namespace

Integrals<3> CurvedCells::integrate(ThreadPool& pool) {
  std::vector<std::vector<PieceIntegrals>> pieces(tree_->panels.size());
  measure(pool, [&](int panel, const PieceMaker& piece) {
    if (count(sites_) < whole) return;
    PieceIntegrals sums{piece.site, 0, {}, {}};
    CostMoments& of_cost = sums.of_cost;
    for_mass_nodes(piece, [&](const auto& at, double mass) {
      const double stiffness = 2 * mass * at.jet.slope;
      sums.mass += mass, sums.arm += mass * at.arm, of_cost.cost += mass * at.jet.value;
      of_cost.pull -= stiffness * at.arm, of_cost.stiffness += stiffness;
    });
    sums.arm = piece.sheet.unturned(sums.arm), of_cost.pull = piece.sheet.unturned(of_cost.pull);
    pieces[panel].push_back(sums);
  });

  Integrals<3> integrals;
  integrals.cells.resize(sites_.size()), integrals.costs.resize(sites_.size());
  Values rounding(sites_.size()), sampled(sites_.size());
  for (int k = 0; k < count(panels_); ++k) {
    for (const PieceShare& share : panels_[k].shares)
      integrals.cells[share.site].mass += share.mass, rounding[share.site] += share.rounding;
    for (const auto& [i, mass, arm, of_cost] : pieces[k]) {
      CostMoments& sums = integrals.costs[i];
      sampled[i] += mass, integrals.cells[i].first += arm;
      sums.cost += of_cost.cost, sums.pull += of_cost.pull, sums.stiffness += of_cost.stiffness;
    }
  }
  for (int i = 0; i < count(sites_); ++i) {
    Moments<3>& cell = integrals.cells[i];
    integrals.rounding += rounding[i];
    if (cell.mass <= 0 || sampled[i] <= 0) {
      cell.mass = std::max(cell.mass, 0.0), cell.first = cell.mass * sites_[i].position;
      integrals.costs[i] = {};
      continue;
    }
    // The masses by Green's theorem are the more exact, so the quadrature only gives means.
    const double share = cell.mass / sampled[i];
    cell.first = cell.mass * sites_[i].position + share * cell.first;
    auto& [cost, pull, stiffness] = integrals.costs[i];
    cost *= share, pull = share * pull, stiffness *= share;
  }

  // For the next warm start. A long facet is kept in parts, since it does not move as a whole.
  const int grain = 1 + count(panels_) / 256;
  PairMap<FacetPart> sums;
  for (int begin = 0; begin < count(panels_); begin += grain) {
    sums.reset(count(sites_));
    for (int k = begin; k < std::min(begin + grain, count(panels_)); ++k) {
      for (const FacetPart& part : panels_[k].facets) {
        if (part.i > part.j) continue;
        FacetPart& sum = sums.between(part.i, part.j);
        sum.weight += part.weight, sum.uniform += part.uniform, sum.first += part.first;
      }
    }
    for (const FacetPart& sum : sums) {
      const Vec3 centroid = sum.weight > 0 ? sum.first / sum.weight : tree_->centre_of(begin);
      integrals.facets.push_back(
          {sum.i, sum.j, {}, centroid, std::max(sum.weight, 0.0), std::max(sum.uniform, 0.0)});
    }
  }
  return integrals;
}

CostCurvatures CurvedCells::curvatures(ThreadPool& pool) const {
  using Matrix = std::array<Vec3, 3>;
  struct Sums {
    std::vector<std::pair<int, Matrix>> cells;
    PairMap<SlopeSums> facets{0};
  };
  const auto add_piece = [&](Sums& sums, const PieceMaker& piece) {
    const Sheet& sheet = piece.sheet;
    Matrix local{}, turned{};
    for_mass_nodes(piece, [&](const auto& at, double mass) {
      const Vec3 bend = 4 * mass * scene_.cost.curvature(at.s, at.jet) * at.arm;
      for (int k = 0; k < 3; ++k)
        local[k] += bend[k] * at.arm, local[k][k] += 2 * mass * at.jet.slope;
    });
    for (int k = 0; k < 3; ++k)
      for (int l = 0; l < 3; ++l) turned[k] += sheet.axes[l][k] * sheet.unturned(local[l]);
    sums.cells.push_back({piece.site, turned});

    for (const CurvedArc& arc : piece.arcs) {
      if (arc.rival < 0 || piece.rival_of(arc) < piece.site) continue;
      if (sums.facets.size() == 0) sums.facets.reset(count(sites_));
      SlopeSums& facet = sums.facets.between(piece.site, piece.rival_of(arc));
      const auto add = [&](double, double dt, Vec2 place, Vec2 way, const auto& patch, Vec2 u) {
        const CostSample own = piece.focus.sample(place);
        const CostGap gap(scene_.cost, own, piece.clipper.rivals()[arc.rival].offset);
        const double measure = std::copysign(dt * norm(way), arc.rates[1]) /
                               arc.steepness({gap.gradient.x, gap.gradient.y});
        const double mass = measure * patch.density(u) * sheet.rate.x * sheet.rate.y;
        const Vec3 a = sheet.unturned(-1 * own.gradient()), b = sheet.unturned(gap.gradient);
        facet.uniform += measure;
        if (mass != 0) facet.add({a.x, a.y, a.z, b.x, b.y, b.z}, mass);
      };
      for_arc_nodes(piece.surface(), sheet, arc, add);
    }
  };
  CostCurvatures found{std::vector<Matrix>(sites_.size()), {}, {}};
  for (const Sums& sums : sweep(scene_, pool, Sums{}, add_piece)) {
    for (const auto& [i, matrix] : sums.cells)
      for (int k = 0; k < 3; ++k) found.cells[i][k] += matrix[k];
    for (const SlopeSums& facet : sums.facets) {
      if (!(facet.weight > 0)) continue;
      found.facets.push_back({facet.i, facet.j, {}, {}, facet.weight, facet.uniform});
      found.slopes.push_back(facet.finish());
    }
  }
  return found;
}

// Patches and vertices are shared between panels, so one thread does it all.
void CurvedCells::differentiate(const Potential<3>& phi, double* gradient, ThreadPool& pool) const {
  const double scale = scene_.cost.scale, per_length = scale / target_.frame.unit;
  ThreadPool alone(&pool);
  sweep(scene_, alone, 0, [&](int, const PieceMaker& piece) {
    const auto add = [&](PatchIndex index, const BilinearPatch& patch, const auto& nodes) {
      PotentialMoments sums;
      for (const auto& [place, weight] : nodes) {
        const Vec2 u = piece.sheet.to_grid(place) - Vec2{1.0 * index[0], 1.0 * index[1]};
        const CostSample at = piece.focus.sample(place);
        const double potential = weight * (scale * at.jet.value - phi.levels[piece.site]);
        const double monomials[] = {1, u.x, u.y, u.x * u.y}, density = patch.density(u);
        for (int k = 0; k < 4; ++k) sums.potential[k] += monomials[k] * potential;
        for (int k = 0; k < 3; ++k) sums.pull[k] += monomials[k] * weight * density * at.gradient();
        sums.cost += density * potential;
      }
      for (Vec3& pull : sums.pull) pull = per_length * piece.sheet.unturned(pull);
      piece.surface().add_gradient(piece.sheet, index[0], index[1], sums, gradient);
    };
    piece.fans.integrate(piece.surface(), piece.sheet, piece.focus, piece.arcs, false, add);
  });
}

}  // namespace sdot
