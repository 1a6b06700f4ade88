#include "targets/surface/curved/arcs.h"

namespace sdot {
namespace {

// Adds up a node in each lane.
template <class Lanes>
struct NodeSums {
  template <class Number>
  void add(Lanes t, Lanes dt, const Bilinear<Number>& patch, Number column, Number row) {
    const auto [x, y, dx, dy] = arc.coordinates_at(t);
    const Lanes u = x * sheet.rate.x + (sheet.offset.x - column),
                v = y * sheet.rate.y + (sheet.offset.y - row);
    const Lanes part = patch.primitive(u, v) * dy * dt;
    terms[0] += part, terms[1] += abs(part), terms[2] += (x - sheet.corners[0].x) * dy * dt;
    if (arc.rival < 0) return;
    const Lanes measure = arc.rate(t) * dt, weight = measure * patch.density(u, v);
    terms[3] += weight, terms[4] += measure, terms[5] += weight * x, terms[6] += weight * y;
  }

  const Sheet& sheet;
  const CurvedArc& arc;
  std::array<Lanes, 8> terms{};  // in the order of `ArcSums`
};

// Short parts wait until there is one for each lane, and the nodes of a long one fill the lanes.
template <class Lanes>
void add_up(const Sheet& sheet, const CurvedArc& arc, double straight_time, double* totals) {
  NodeSums<Lanes> sums{sheet, arc};
  enum { begins, lengths, columns, rows, patches };
  Eight waiting[patches + 6];
  int size = 0;
  const auto flush = [&] {
    for (; size % Lanes::width; ++size)
      for (Eight& numbers : waiting) numbers[size] = 0;
    for (int lane = 0; lane < size; lane += Lanes::width) {
      const auto of = [&](int k) { return Lanes::load(&waiting[k][lane]); };
      const Bilinear<Lanes> patch{of(patches),     of(patches + 1), of(patches + 2),
                                  of(patches + 3), of(patches + 4), of(patches + 5)};
      for (const auto [at, weight] : gauss_3)
        sums.add(of(begins) + at * of(lengths), weight * of(lengths), patch, of(columns), of(rows));
    }
    size = 0;
  };
  const auto add_part = [&](PatchIndex index, double begin, double end) {
    const BilinearPatch patch = sheet.patch(index);
    const double half = (end - begin) / 2, column = index[0], row = index[1];
    if (!sheet.grid || 2 * half > straight_time) {
      for (int k = 0; k < 8; k += Lanes::width)
        sums.add(begin + half + half * Lanes::load(&arc_nodes[k]),
                 half * Lanes::load(&arc_weights[k]), patch, column, row);
      return;
    }
    const double numbers[] = {begin,           2 * half,         column,     row,
                              patch.at_corner, patch.across,     patch.down, patch.twist,
                              patch.before,    patch.before_down};
    for (int k = 0; k < patches + 6; ++k) waiting[k][size] = numbers[k];
    if (++size == 8) flush();
  };
  walk(sheet, arc, add_part, [](int, int, double, int) {});
  flush();
  add_sums(sums.terms, totals);
}

}  // namespace

double ArcRule::straight_time(const CurvedArc& arc) const {
  constexpr double sharpest = 0.13;  // a thin tip is a gentler arc that has been stretched
  if (!arc.weight) return arc.rival < 0 ? 1 : 0.15;
  const double flatness = std::min(arc.bulge() / (max_norm(arc.end - arc.start) + tiny), sharpest);
  return most_bend_ / (std::max(std::sqrt(std::abs(arc.weight - 1) / 8), flatness) + tiny);
}

ArcSums ArcRule::sum(const Sheet& sheet, const CurvedArc& arc) const {
  if (arc.rival < 0 && arc.start.y == arc.end.y) return {};
  double totals[8]{};
  vectorised([&](auto zero) {
    add_up<decltype(zero)>(sheet, arc, sheet.grid ? straight_time(arc) : 0, totals);
  });
  const auto [mass, rounding, area, jacobian, uniform, x, y, _] = totals;
  const double per_area = sheet.rate.x * sheet.rate.y;
  return {mass * sheet.rate.y,
          8 * epsilon * sheet.rate.y * rounding + std::abs(jacobian) * per_area * arc.noise,
          area * sheet.size_per_area,
          jacobian * per_area,
          uniform * sheet.size_per_area,
          per_area * Vec2{x, y}};
}

// Corners are rounded otherwise on the two sides, so straight arcs close the gaps.
ArcSums KnownArcs::sum(const ArcRule& rule, const Sheet& sheet, const CurvedArc& arc, int i, int j,
                       const Site3* sites) {
  constexpr double fewest_patches = 6, same_place = 1e-9;
  const Vec2 span = arc.end - arc.start;
  if (std::abs(span.x) * sheet.rate.x + std::abs(span.y) * sheet.rate.y < fewest_patches)
    return rule.sum(sheet, arc);
  const auto turned = [&](ArcSums sums) {
    if (i > j) sums.mass = -sums.mass, sums.area = -sums.area;
    return sums;
  };
  const Vec2 start = i < j ? arc.start : arc.end, middle = arc.at(0.5)[0],
             end = i < j ? arc.end : arc.start;
  const std::array weights{sites[std::min(i, j)].weight, sites[std::max(i, j)].weight};
  const std::int64_t pair = std::int64_t{std::min(i, j)} << 32 | std::max(i, j);
  for (auto [at, last] = known_.equal_range(pair); at != last;) {
    if (!(at->second.weights == weights)) {
      at = known_.erase(at);
      continue;
    }
    const Known& known = at++->second;
    if (max_norm(known.start - start) + max_norm(known.middle - middle) +
            max_norm(known.end - end) >
        same_place)
      continue;
    ArcSums sums = known.sums;
    for (const CurvedArc& gap : {CurvedArc{start, known.start}, CurvedArc{known.end, end}}) {
      const ArcSums along = rule.sum(sheet, gap);
      sums.mass += along.mass, sums.area += along.area;
    }
    return turned(sums);
  }
  return turned(known_.insert({pair, {weights, start, middle, end, turned(rule.sum(sheet, arc))}})
                    ->second.sums);
}

}  // namespace sdot
