// The clipper that serves any cost. It follows facets numerically, and gives them as quintics.
#include <optional>

#include "costs/general/clipper.h"

namespace sdot {
namespace {

constexpr int deepest = 12;
constexpr double most_flattening = 64;  // of the excess, along one arc of a bisector
constexpr int clips_per_bound = 4;
constexpr int sorted_rivals = 12;  // the others are unlikely to cut a cell at all

// The quintic has the bisector's place and direction at both ends and in the middle. Its error is
// estimated from that of the cubic, and from how fast higher derivatives can grow.
void add_curved(const Focus& focus, const Bisector& bisector, const Excess& from, const Excess& to,
                double shift, int depth, std::vector<CurvedArc>& arcs) {
  const Chord chord(from, to);
  if (chord.length == 0) return;
  const Excess middle = chord.on(bisector, focus, 0.5);
  CurvedArc arc{from.place, to.place, bisector.site};
  arc.least_steepness = std::max(norm(from.gradient), norm(to.gradient)) / most_flattening + tiny;
  const double noise = bisector.noise(middle), steepness = arc.steepness(middle.gradient);
  double error = 0;
  if (chord.length > std::max(shortest_arc, 16 * noise / steepness)) {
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
    if (error > std::max(shift, noise / steepness) && depth < deepest) {
      add_curved(focus, bisector, from, middle, shift, depth + 1, arcs);
      return add_curved(focus, bisector, middle, to, shift, depth + 1, arcs);
    }
  }
  // An arc that runs backwards takes back what another has counted twice.
  const double direction = cross(from.gradient + to.gradient, chord.span);
  const Excess* const samples[] = {&from, &middle, &to};
  for (int k = 0; k < 3; ++k)
    arc.rates[k] =
        std::copysign(norm(arc.at(k / 2.0)[1]), direction) / arc.steepness(samples[k]->gradient);
  arc.rates.y = 2 * arc.rates.y - (arc.rates.x + arc.rates.z) / 2;
  arc.noise = noise + steepness * (error + corner_shift);
  arcs.push_back(arc);
}

// A rival's cost lies above its tangent plane. The own cost is convex, and so exceeds its tangent
// plane most at a corner of the piece's bounds. That is little for a thin cell that points at its
// site, where a disc would cull nothing.
class PieceCuller {
 public:
  PieceCuller(const Focus& focus, const Rectangle& bounds)
      : focus_(focus), bounds_(bounds), own_(focus.sample(bounds.centre)) {
    for (const Vec2 half : {bounds.along + bounds.across, bounds.along - bounds.across})
      for (const Vec2 step : {half, -1 * half})
        bend_ = std::max(bend_, focus.sample(bounds.centre + step).jet.value - own_.jet.value -
                                    dot(own_.gradient(), in_space(step)));
    bend_ += 8 * epsilon * own_.jet.value;
  }

  bool may_cut(const Bisector& rival) const {
    const Excess excess = rival.at(focus_, bounds_.centre, own_);
    return excess.value + std::abs(dot(excess.gradient, bounds_.along)) +
               std::abs(dot(excess.gradient, bounds_.across)) + bend_ >=
           0;
  }

 private:
  const Focus& focus_;
  Rectangle bounds_;
  CostSample own_;
  double bend_ = 0;
};

class GeneralClipper final : public CellClipper {
 public:
  GeneralClipper(const CurvedCost& cost, double accuracy) : cost_(cost), accuracy_(accuracy) {}

  void enter(const FlatFace& face, const std::vector<Site3>& sites) override {
    face_ = &face, sites_ = &sites, known_.clear();
  }

  void clip(int site, Vec2 seed, bool has_ball, std::vector<CurvedArc>& arcs) override {
    const Site3& own = (*sites_)[site];
    const Vec3 local = face_->turned(own.position - face_->origin);
    focus_ = {&cost_, {local.x, local.y}, local.z};
    rivals_.clear(), arcs.clear();
    if (has_ball) rivals_.push_back({-infinity, {count(*sites_), {}, -own.weight.high, true}});
    // By the distance from the seed to their bisectors, so that the cell shrinks soon.
    const CostSample at_seed = focus_.sample(seed);
    for (int k = 0; k < count(*sites_); ++k) {
      const Site3& other = (*sites_)[k];
      const Bisector rival{k, face_->turned(other.position - own.position),
                           other.weight - own.weight};
      if (k == site) continue;
      const Excess excess = count(*sites_) > 3 ? rival.at(focus_, seed, at_seed) : Excess{};
      rivals_.push_back(
          {-excess.value * std::abs(excess.value) / (norm2(excess.gradient) + tiny), rival});
    }
    std::partial_sort(rivals_.begin(), rivals_.begin() + std::min(sorted_rivals, count(rivals_)),
                      rivals_.end(),
                      [](const auto& a, const auto& b) { return a.first < b.first; });
    face_->is_segment ? clip_segment(site, arcs) : clip_polygon(arcs);
  }

 private:
  void clip_polygon(std::vector<CurvedArc>& arcs) {
    clipper_.reset(focus_, face_->corners);
    std::optional<PieceCuller> culler;  // once the first rivals have made the piece small
    int clips = 0;
    for (const auto& [_, rival] : rivals_) {
      if (culler && !culler->may_cut(rival)) continue;
      clipper_.clip(rival);
      if (clipper_.is_empty()) return;
      if (++clips % clips_per_bound == 0) culler.emplace(focus_, clipper_.bounds());
    }
    double area = 0, perimeter = tiny;
    for (const CurvedClipper::Edge& edge : clipper_.edges()) {
      const Chord& chord = edge.chord;
      area += cross(chord.start - clipper_.edges()[0].chord.start, chord.span) / 2 -
              square(chord.length) * (chord.first_slope - chord.last_slope) / 12;
      perimeter += chord.length;
    }
    const double shift = std::max(accuracy_ * area / perimeter, corner_shift);
    for (const CurvedClipper::Edge& edge : clipper_.edges()) {
      if (edge.rival < 0)
        arcs.push_back({edge.start.place, edge.end.place});
      else
        add_curved(focus_, clipper_.rivals()[edge.rival], edge.start, edge.end, shift, 0, arcs);
    }
  }

  // The piece is some stretches of the first side. Their ends come in order.
  void clip_segment(int site, std::vector<CurvedArc>& arcs) {
    ends_ = {{{face_->corners[0]}, nullptr}, {{face_->corners[1]}, nullptr}};
    for (const auto& [_, rival] : rivals_) {
      kept_.clear();
      for (int k = 0; k < count(ends_); k += 2) {
        const auto point = [&, &other = rival](const End& end) {
          return EdgePoint{other.at(focus_, end.first.place), {end.first.place}};
        };
        const EdgePoint from = point(ends_[k]), to = point(ends_[k + 1]);
        crossings_.clear();
        CrossingFinder(focus_, rival, nullptr).find(from, to, crossings_);
        if (!(from.rival.value > 0)) kept_.push_back(ends_[k]);
        for (const EdgePoint& crossing : crossings_) kept_.push_back({crossing.rival, &rival});
        if (!(to.rival.value > 0)) kept_.push_back(ends_[k + 1]);
      }
      ends_.swap(kept_);
    }
    for (int k = 0; k < count(ends_); ++k)
      if (const Bisector* rival = ends_[k].second) agree(site, *rival, k % 2, ends_[k].first);
    const Vec2 up{0, FlatFace::segment_width};
    for (int k = 0; k < count(ends_); ++k) {
      const auto& [excess, rival] = ends_[k];
      const Vec2 x = excess.place, other = ends_[k ^ 1].first.place;
      arcs.push_back(k % 2 ? CurvedArc{x + up, other + up} : CurvedArc{x, other});
      CurvedArc& across = arcs.emplace_back(k % 2 ? CurvedArc{x, x + up} : CurvedArc{x + up, x});
      if (!rival) continue;
      across.rival = rival->site, across.noise = rival->noise(excess);
      across.rates = up.y / (std::abs(excess.gradient.x) + across.noise + tiny) * Vec3{1, 1, 1};
    }
  }

  // Where sites nearly tie, rounding puts a facet in another place for each of its cells, which
  // would lose the mass between. So the second cell takes the place that the first has found.
  void agree(int site, const Bisector& rival, bool is_upper, Excess& end) {
    const auto sides = is_upper ? std::pair{site, rival.site} : std::pair{rival.site, site};
    for (const auto& [between, x] : known_) {
      if (between != sides || std::abs((x - end.place.x) * end.gradient.x) > 4 * rival.noise(end))
        continue;
      end.place.x = x;
      return;
    }
    known_.push_back({sides, end.place.x});
  }

  using End = std::pair<Excess, const Bisector*>;

  const CurvedCost& cost_;
  const double accuracy_;
  const FlatFace* face_ = nullptr;
  const std::vector<Site3>* sites_ = nullptr;
  Focus focus_{};
  std::vector<std::pair<double, Bisector>> rivals_;
  CurvedClipper clipper_;
  std::vector<End> ends_, kept_;
  // The facets on this segment, with the sites before and after each.
  std::vector<std::pair<std::pair<int, int>, double>> known_;
  std::vector<EdgePoint> crossings_;
};

}  // namespace

std::unique_ptr<CellClipper> CurvedCost::clipper(double accuracy, bool) const {
  return std::make_unique<GeneralClipper>(*this, accuracy);
}

}  // namespace sdot
