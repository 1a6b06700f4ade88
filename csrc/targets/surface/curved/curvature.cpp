// What the Hessian needs of curved cells.
#include "targets/surface/curved/cells.h"

namespace sdot {
namespace {

using Matrix = std::array<Vec3, 3>;

// The moments along a facet of a_i, a_i − a_j and x, where a is the cost's gradient in the site.
// They are taken about the first node, so that the covariance keeps its digits.
struct SlopeSums {
  void add(const Matrix& terms, double mass) {
    if (weight == 0) anchor = terms;
    weight += mass;
    for (int k = 0; k < 9; ++k) {
      const double pull = mass * (terms[k / 3] - anchor[k / 3])[k % 3];
      first[k / 3][k % 3] += pull;
      for (int l = 0; l < 3; ++l) second[k][l] += pull * (terms[l] - anchor[l]);
    }
  }

  Vec3 mean(int term) const { return anchor[term] + first[term] / weight; }
  // Of each term with the sum of their products with these.
  Matrix covariances(const Matrix& with) const {
    const auto product = [&](const Matrix& m) {
      return (dot(m[0], with[0]) + dot(m[1], with[1]) + dot(m[2], with[2])) / weight;
    };
    Matrix found;
    const double mean = product(first) / weight;
    for (int k = 0; k < 9; ++k)
      found[k / 3][k % 3] = product(second[k]) - first[k / 3][k % 3] * mean;
    return found;
  }

  int i = 0, j = 0;
  double weight = 0, uniform = 0;
  Matrix anchor{}, first{};
  std::array<Matrix, 9> second{};
};

struct CurvedCurvature final : Curvature<3> {
  Pair arms(int f) const override { return means[f]; }
  Pair covariances(int f, const Motion<3>& of_i, const Motion<3>& of_j) const override {
    const auto [own, difference, place] =
        slopes[f].covariances({of_i.move - of_j.move, of_j.move, of_i.tilt - of_j.tilt});
    return {{{own, place}, {own - difference, place}}};
  }
  Vec3 within(int cell, Vec3 move) const override { return combine(cells[cell], move); }

  std::vector<Matrix> cells;
  std::vector<SlopeSums> slopes;  // one pair of sites may have several facets
  std::vector<Pair> means;
};

struct TileCurvatures {
  std::vector<std::pair<int, Matrix>> cells;
  PairMap<SlopeSums> facets;  // the place after the last candidate stands for the balls
  const std::vector<int>* ids = nullptr;
};

}  // namespace

// It is that of the sites, and not of the points: on a curve, W1 has none at a point itself.
std::unique_ptr<Curvature<3>> CurvedCells::curvature(const Integrals<3>&, std::vector<Vec3> centres,
                                                     ThreadPool& pool) const {
  const auto& cost = static_cast<const CurvedCost&>(*cost_);
  const auto add_piece = [&](TileCurvatures& tile, const CurvedPieces& piece, FanRule& fans,
                             const std::vector<int>& ids) {
    const Sheet& sheet = piece.sheet;
    const Vec3 position = piece.sites[piece.own].position,
               site = sheet.turned(position - sheet.origin);
    Matrix local{}, turned{};
    fans.integrate(sheet, site, piece.arcs, false, [&](const AreaNodes& nodes) {
      for (int n = 0; n < nodes.size; ++n) {
        const CostSample at(cost, Vec3{nodes.x[n], nodes.y[n], 0} - site);
        const double mass = nodes.masses[n];
        const Vec3 bend = 4 * mass * cost.curvature(at.s, at.jet) * at.arm;
        for (int k = 0; k < 3; ++k)
          local[k] += bend[k] * at.arm, local[k][k] += 2 * mass * at.jet.slope;
      }
    });
    for (int k = 0; k < 3; ++k)
      for (int l = 0; l < 3; ++l) turned[k] += sheet.axes[l][k] * sheet.unturned(local[l]);
    tile.cells.push_back({site_of(ids[piece.site()]), turned});
    if (!std::exchange(tile.ids, &ids)) tile.facets.reset(count(ids));

    for (const CurvedArc& arc : piece.arcs) {
      if (arc.rival < piece.own) continue;
      const bool is_ball = piece.is_on_ball(arc);
      SlopeSums& facet =
          tile.facets.between(piece.site(), is_ball ? count(ids) : piece.rival_of(arc));
      const Vec3 to_rival =
          is_ball ? Vec3{} : sheet.turned(piece.sites[arc.rival].position - position);
      const auto add_node = [&](PatchIndex index, double t, double dt) {
        const auto [place, way] = arc.at(t);
        const Vec2 u = sheet.in_patch(index, place);
        const CostSample own(cost, in_space(place) - site);
        const Vec3 gap = is_ball ? -1 * own.gradient() : CostGap(cost, own, to_rival).gradient;
        const bool is_known = arc.weight || sheet.is_segment;
        const double measure = dt * (is_known ? arc.rate(t)
                                              : std::copysign(norm(way), arc.rate(0.5)) /
                                                    arc.steepness({gap.x, gap.y}));
        const double mass =
            measure * sheet.patch(index).density(u.x, u.y) * sheet.rate.x * sheet.rate.y;
        facet.uniform += measure * sheet.size_per_area;
        if (mass != 0)
          facet.add({sheet.unturned(-1 * own.gradient()), sheet.unturned(gap), sheet.place(place)},
                    mass);
      };
      const auto away_at = [&](Vec2 x) {
        const Vec3 arm = in_space(x) - site;
        return cost.reach * std::sqrt(std::min(norm2(arm), norm2(arm - to_rival)));
      };
      const auto add_part = [&](PatchIndex index, double first, double last) {
        for_short_parts(arc, first, last, away_at,
                        [&](double begin, double end, Vec2, double length, double away) {
                          const bool is_short = end - begin < 0.15 && length < 0.15 * away;
                          for (const auto [at, weight] : gauss_rule(is_short ? 3 : 8))
                            add_node(index, begin + at * (end - begin), weight * (end - begin));
                        });
      };
      walk(sheet, arc, add_part, [](int, int, double, int) {});
    }
  };

  auto found = std::make_unique<CurvedCurvature>();
  found->cells.resize(size_);
  for (const TileCurvatures& tile : sweep<TileCurvatures>(pool, add_piece)) {
    for (const auto& [i, matrix] : tile.cells)
      for (int k = 0; k < 3; ++k) found->cells[i][k] += matrix[k];
    for (const SlopeSums& facet : tile.facets) {
      if (!(facet.weight > 0)) continue;
      const auto arms = [&](int copy, Vec3 slope) -> Motion<3> {
        return {slope - 2 * costs_.levers[site_of(copy)],
                facet.mean(2) - shift_of(copy) - centres[site_of(copy)]};
      };
      const int i = (*tile.ids)[facet.i],
                j = facet.j < count(*tile.ids) ? (*tile.ids)[facet.j] : -1;
      found->facets.push_back(
          {site_of(i), j < 0 ? size_ : site_of(j), {}, {}, facet.weight, facet.uniform});
      found->slopes.push_back(facet);
      found->means.push_back(
          {arms(i, facet.mean(0)), j < 0 ? Motion<3>{} : arms(j, facet.mean(0) - facet.mean(1))});
    }
  }
  return found;
}

}  // namespace sdot
