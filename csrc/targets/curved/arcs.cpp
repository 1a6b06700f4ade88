#include "targets/curved/arcs.h"

namespace sdot {
namespace {

constexpr int deepest = 12;
constexpr double most_flattening = 64;  // of the excess, along one arc of a bisector

// The quintic has the bisector's place and direction at both ends and in the middle. Its error is
// estimated from that of the cubic, and from how fast higher derivatives can grow.
void add_curved(const Focus& focus, const Bisector& bisector, int rival, const Excess& from,
                const Excess& to, int depth, std::vector<CurvedArc>& arcs) {
  const Chord chord(from, to);
  if (chord.length == 0) return;
  const Excess middle = chord.on(bisector, focus, 0.5);
  CurvedArc arc{from.place, to.place, {}, rival};
  arc.least_steepness = std::max(norm(from.gradient), norm(to.gradient)) / most_flattening + tiny;
  const double noise = bisector.noise(middle), steepness = arc.steepness(middle.gradient);
  double error = 0;
  if (chord.length > std::max(focus.precision.shortest, 16 * noise / steepness)) {
    const double even = (chord.first_slope - chord.last_slope) / 2,
                 odd = -(chord.first_slope + chord.last_slope);
    const double height = 4 * cross(chord.span, middle.place - from.place) / square(chord.length),
                 slope = 4 * chord.slope_at(middle.gradient);
    arc.heights = {height, slope, 4 * (even - height), 4 * (odd - slope)};
    const double nearest = std::min({from.nearest, middle.nearest, to.nearest});
    const double bend =
        std::max(square(chord.length / focus.cost->reach) / nearest, square(chord.turn()));
    const double cubic_error =
        std::abs(even - height) + std::abs(odd - slope) / 2 + 0.02 * std::abs(height) * bend;
    error = chord.length * cubic_error * bend / 120;
    if (error > std::max(focus.precision.shift, noise / steepness) && depth < deepest) {
      add_curved(focus, bisector, rival, from, middle, depth + 1, arcs);
      return add_curved(focus, bisector, rival, middle, to, depth + 1, arcs);
    }
  }
  // An arc that runs backwards takes back what another has counted twice.
  const double direction = cross(from.gradient + to.gradient, chord.span);
  const Excess* const samples[] = {&from, &middle, &to};
  for (int k = 0; k < 3; ++k)
    arc.rates[k] =
        std::copysign(norm(arc.at(k / 2.0)[1]), direction) / arc.steepness(samples[k]->gradient);
  arc.noise = noise + steepness * (error + focus.precision.shift);
  arcs.push_back(arc);
}

// The roots of Legendre's polynomial, by Newton's method.
std::vector<GaussPoint> make_gauss_rule(int points) {
  std::vector<GaussPoint> rule;
  for (int k = 0; k < points; ++k) {
    double x = -std::cos(std::acos(-1.0) * (k + 0.75) / (points + 0.5)), slope = 1;
    for (int step = 0; step < 8; ++step) {
      double before = 1, value = x;
      for (int n = 2; n <= points; ++n)
        before = std::exchange(value, ((2 * n - 1) * x * value - (n - 1) * before) / n);
      slope = points * (before - x * value) / (1 - x * x);
      x -= value / slope;
    }
    rule.push_back({(1 + x) / 2, 1 / ((1 - x * x) * slope * slope)});
  }
  return rule;
}

const auto gauss_rules = [] {
  std::array<std::vector<GaussPoint>, most_gauss_points + 1> rules;
  for (int points = 1; points <= most_gauss_points; ++points)
    rules[points] = make_gauss_rule(points);
  return rules;
}();

}  // namespace

const std::vector<GaussPoint>& gauss_rule(int points) { return gauss_rules[points]; }

void make_arcs(const CurvedClipper& cell, std::vector<CurvedArc>& arcs) {
  arcs.clear();
  for (const CurvedClipper::Edge& edge : cell.edges()) {
    if (edge.rival < 0)
      arcs.push_back({edge.start.place, edge.end.place});
    else
      add_curved(cell.focus(), cell.rivals()[edge.rival], edge.rival, edge.start, edge.end, 0,
                 arcs);
  }
}

ArcSums::ArcSums(const Surface& surface, const Sheet& sheet, const CurvedArc& arc) {
  if (arc.rival < 0 && arc.start.y == arc.end.y) return;
  const auto add = [&](double t, double dt, Vec2 place, Vec2 way, const BilinearPatch& patch,
                       Vec2 u) {
    const double part = patch.primitive(u) * way.y * dt, measure = arc.rate(t) * dt;
    mass += part, rounding += std::abs(part);
    const double weight = measure * patch.density(u);
    jacobian += weight, first += weight * place, uniform_jacobian += measure;
  };
  for_arc_nodes(surface, sheet, arc, add);
  const double per_area = sheet.rate.x * sheet.rate.y;
  mass *= sheet.rate.y, jacobian *= per_area, first = per_area * first;
  rounding = 8 * epsilon * sheet.rate.y * rounding + std::abs(jacobian) * arc.noise;
}

}  // namespace sdot
