// The integrals over curved cells and their facets, from which the masses, the value and its
// gradient are made.
#include "targets/surface/curved/cells.h"

namespace sdot {
namespace {

// Facets are followed to this share of the tolerance, and between these two accuracies.
constexpr double share_of_tolerance = 0.01, finest = 1e-14, coarsest = 1e-6;
constexpr double rough = 1e-4;
// A facet does not move as a whole. So a part of one spans at most this share of its distance from
// the nearer site.
constexpr double longest_part = 0.5;

struct PieceIntegrals {
  int copy;
  double mass = 0, rounding = 0;  // by Green's theorem
  // These come from the quadrature. Vectors start at the point.
  double sampled = 0, cost = 0, slope = 0;
  Vec3 arm{}, lever{};
};

struct TileIntegrals {
  std::vector<PieceIntegrals> pieces;
  std::vector<Facet<3>> facets;  // between copies; the second is −1 on a ball
};

// The point is in the sheet's coordinates.
void add_nodes(const CurvedCost& cost, Vec3 point, AreaNodes& nodes, PieceIntegrals& sums) {
  for (int& k = nodes.size; k % 8; ++k) nodes.x[k] = nodes.y[k] = nodes.masses[k] = 0;
  double squares[AreaNodes::most], values[AreaNodes::most], slopes[AreaNodes::most], totals[8]{};
  vectorised([&](auto zero) {
    using Lanes = decltype(zero);
    const auto arm = [&](int k) {
      return std::pair{Lanes::load(nodes.x + k) - point.x, Lanes::load(nodes.y + k) - point.y};
    };
    for (int k = 0; k < nodes.size; k += Lanes::width) {
      const auto [x, y] = arm(k);
      (x * x + y * y + (square(point.z) + least_square)).store(squares + k);
    }
    cost.at_all(squares, nodes.size, values, slopes);
    std::array<Lanes, 8> terms{};
    for (int k = 0; k < nodes.size; k += Lanes::width) {
      const auto [x, y] = arm(k);
      const Lanes mass = Lanes::load(nodes.masses + k), slope = mass * Lanes::load(slopes + k);
      terms[0] += mass, terms[1] += mass * x, terms[2] += mass * y,
          terms[3] += mass * Lanes::load(values + k);
      terms[4] += slope, terms[5] += slope * x, terms[6] += slope * y;
    }
    add_sums(terms, totals);
  });
  sums.sampled += totals[0], sums.arm += {totals[1], totals[2], -point.z * totals[0]},
      sums.cost += totals[3];
  sums.slope += totals[4], sums.lever -= {totals[5], totals[6], -point.z * totals[4]};
}

}  // namespace

CurvedCells::CurvedCells(const Surface& surface, std::vector<Site3> sites, const Cloud<3>& cloud,
                         int cells_per_tile, ThreadPool& pool)
    : SurfaceCells(surface, std::move(sites), cloud, cells_per_tile, pool),
      true_cost_(cloud.cost),
      points_(size_ == cloud.size() ? cloud.points : std::vector<Vec3>()),
      accuracy_(points_.empty()
                    ? rough
                    : std::clamp(share_of_tolerance * cloud.accuracy, finest, coarsest)),
      known_(surface.is_one_sheet ? tiling_.size() : 0) {}

std::unique_ptr<PieceMeter> CurvedCells::meter() const {
  return std::make_unique<CurvedPieces>(surface_, tiling_, rough);
}

Integrals<3> CurvedCells::integrate(ThreadPool& pool) {
  cull_if_needed(pool);
  const auto add_facet = [&](std::vector<Facet<3>>& facets, const CurvedPieces& piece, int a, int i,
                             int j) {
    const ArcSums& along = piece.sums[a];
    const Vec3 x = piece.sheet.place(along.jacobian > 0 ? along.first / along.jacobian
                                                        : piece.arcs[a].at(0.5)[0]);
    const double nearest =
        std::min(norm2(x - sites_[i].position), j < 0 ? infinity : norm2(x - sites_[j].position));
    auto part = std::find_if(facets.rbegin(), facets.rend(), [&](const Facet<3>& known) {
      return known.i == i && known.j == j &&
             norm2(known.centroid - x) <= square(longest_part) * nearest;
    });
    if (part == facets.rend())
      return facets.push_back({i, j, {}, x, along.jacobian, along.uniform_jacobian});
    part->jacobian += along.jacobian, part->uniform_jacobian += along.uniform_jacobian;
    if (part->jacobian > std::abs(along.jacobian))
      part->centroid += along.jacobian / part->jacobian * (x - part->centroid);
  };
  const auto add_piece = [&](TileIntegrals& tile, const CurvedPieces& piece, FanRule& fans,
                             const std::vector<int>& ids) {
    const Sheet& sheet = piece.sheet;
    PieceIntegrals& sums = tile.pieces.emplace_back(PieceIntegrals{ids[piece.site()]});
    for (int a = 0; a < count(piece.arcs); ++a) {
      const CurvedArc& arc = piece.arcs[a];
      sums.mass += piece.sums[a].mass, sums.rounding += piece.sums[a].rounding;
      if (piece.is_on_ball(arc) || (arc.rival >= 0 && piece.own < arc.rival))
        add_facet(tile.facets, piece, a, sums.copy,
                  piece.is_on_ball(arc) ? -1 : ids[piece.rival_of(arc)]);
    }
    if (points_.empty()) return;
    const Vec3 point =
        sheet.turned(points_[site_of(sums.copy)] + shift_of(sums.copy) - sheet.origin);
    fans.integrate(sheet, point, piece.arcs, false,
                   [&](AreaNodes& nodes) { add_nodes(true_cost(), point, nodes, sums); });
    sums.arm = sheet.unturned(sums.arm), sums.lever = sheet.unturned(sums.lever);
  };

  Integrals<3> integrals;
  integrals.rounding = accuracy_;
  std::vector<PieceIntegrals> cells(size_);
  for (const TileIntegrals& tile : sweep<TileIntegrals>(pool, add_piece)) {
    for (const auto& [copy, mass, rounding, sampled, cost, slope, arm, lever] : tile.pieces) {
      PieceIntegrals& cell = cells[site_of(copy)];
      cell.mass += mass, integrals.rounding += rounding, cell.sampled += sampled, cell.cost += cost;
      cell.slope += slope, cell.arm += arm, cell.lever += lever;
    }
    for (const auto& [i, j, _, centroid, jacobian, uniform] : tile.facets)
      integrals.facets.push_back(
          {site_of(i), j < 0 ? size_ : site_of(j), j < 0 ? Vec3{} : shift_of(j) - shift_of(i),
           centroid - shift_of(i), std::max(jacobian, 0.0), std::max(uniform, 0.0)});
  }
  // The masses by Green's theorem are the more exact, so the quadrature only gives means.
  Sum total;
  costs_ = {};
  for (int i = 0; i < size_; ++i) {
    const PieceIntegrals& cell = cells[i];
    const double mass = std::max(cell.mass, 0.0),
                 share = cell.sampled > 0 && mass > 0 ? 1 / cell.sampled : 0;
    integrals.cells.push_back(
        {mass, mass * ((share ? points_[i] : sites_[i].position) + share * cell.arm)});
    total += mass * share * cell.cost;
    costs_.levers.push_back(share * cell.lever), costs_.slopes.push_back(share * cell.slope);
  }
  costs_.total = total;
  return integrals;
}

// Patches and vertices are shared between tiles, so one thread does it all.
void CurvedCells::differentiate(const Potential<3>& phi, Parts, double* gradient,
                                ThreadPool& pool) const {
  const double scale = true_cost().scale, per_length = scale / surface_.frame.unit;
  ThreadPool alone(&pool);
  sweep<char>(
      alone, [&](char, const CurvedPieces& piece, FanRule& fans, const std::vector<int>& ids) {
        const Sheet& sheet = piece.sheet;
        const int copy = ids[piece.site()], i = site_of(copy);
        const Vec3 point = sheet.turned(phi.points[i] + shift_of(copy) - sheet.origin);
        fans.integrate(sheet, point, piece.arcs, true, [&](const AreaNodes& nodes) {
          PotentialMoments sums;
          sums.unwrap = phi.unwrap(i) - shift_of(copy);
          for (int n = 0; n < nodes.size; ++n) {
            const Vec2 place{nodes.x[n], nodes.y[n]}, u = sheet.in_patch(nodes.patch, place);
            const CostSample at(true_cost(), in_space(place) - point);
            const double potential = scale * at.jet.value - phi.levels[i],
                         monomials[] = {1, u.x, u.y, u.x * u.y};
            for (int k = 0; k < 4; ++k)
              sums.potential[k] += monomials[k] * nodes.areas[n] * potential;
            for (int k = 0; k < 3; ++k)
              sums.pull[k] += monomials[k] * nodes.masses[n] * at.gradient();
            sums.cost += nodes.masses[n] * potential;
          }
          for (Vec3& pull : sums.pull) pull = per_length * sheet.unturned(pull);
          surface_.add_gradient(*tree_, sheet, nodes.patch, sums, gradient);
        });
      });
  surface_.add_constant(phi.everywhere, gradient);
}

}  // namespace sdot
