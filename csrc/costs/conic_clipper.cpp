// The clipper of the distance. It cuts the lifted face by one plane after another (see conic.h).
// Vector instructions find the rivals that still cut the piece, and the nearest of them goes next.
#include "costs/conic.h"
#include "costs/distance.h"

namespace sdot {
namespace {

// An arc is halved until its weight is so near to one. Gauss's rule then needs few points.
constexpr double widest_arc = 0.13;
constexpr int nearest_groups = 3;
constexpr double least_weight = 0.5;  // below it, the control point of an ellipse is far off

class ConicClipper final : public CellClipper {
 public:
  void enter(const FlatFace& face, const std::vector<Site3>& sites) override {
    face_ = &face, sites_ = &sites;
    const int size = count(sites);
    if (count(groups_) < block_count(size, 8)) groups_.resize(block_count(size, 4));
    for (int k = 0; k < size; ++k) {
      groups_[k / 8].sites.set(k % 8, sites[k]);
      groups_[k / 8].distances[k % 8] =
          std::sqrt(norm2(sites[k].position - face.origin) + least_square);
    }
    extent_ = 0;
    for (const Vec2 corner : face.corners)
      extent_ = std::max(extent_, max_norm(corner - face.corners[0]));
  }

  void clip(int own, Vec2 seed, bool has_ball, std::vector<CurvedArc>& arcs) override {
    own_ = (*sites_)[own];
    const Vec3 local = face_->turned(own_.position - face_->origin);
    apex_ = {flat(local), square(local.z) + least_square, groups_[own / 8].distances[own % 8]},
    height_ = local.z;
    planes_.clear(), arcs.clear();
    lift_face();
    if (has_ball && !(square(own_.weight.high) > apex_.height2 && own_.weight.high > 0)) return;
    if (has_ball)
      cut({{0, 0, -1}, own_.weight - Weight{apex_.distance}}, -own_.weight.high, count(*sites_));
    vectorised([&](auto zero) { find_planes<decltype(zero)>(own, apex_.lifted(seed)); });
    // The nearest rivals as a rule finish the piece, and then one look at the others will do.
    const auto middle = near_.begin() + std::min(nearest_groups, count(near_));
    std::nth_element(near_.begin(), middle, near_.end());
    live_.assign(near_.begin(), middle), cut_by_live();
    live_.assign(middle, near_.end()), cut_by_live();
    for (const LiftedArc& edge : edges_) add_arcs(edge, arcs);
  }

 private:
  // Eight sites, and their planes as rivals of the own one.
  struct Group {
    EightSites sites;
    Eight distances;  // to the face's origin
    EightVectors normals;
    Eight levels, keys;       // the last rise with the distance from the seed to the facet
    unsigned cutting, holes;  // the lanes that may still cut the piece, and those that cut a hole
  };
  // Where a new arc starts or ends.
  struct End {
    bool is_start;
    std::pair<bool, double> order;
    Vec3 place;
  };

  void cut_by_live() {
    while (!edges_.empty() && !live_.empty()) {
      const int k = vectorised([&](auto zero) { return next_rival<decltype(zero)>(); });
      if (k < 0) return;
      const Group& group = groups_[k / 8];
      const Vec3 way = (*sites_)[k].position - own_.position;
      const double lead = (*sites_)[k].weight - own_.weight;
      cut({group.normals.get(k % 8), group.levels[k % 8]},
          square(lead) - norm2(way) - 2 * height_ * dot(way, face_->axes[2]), k);
    }
  }

  // The control point of a side is where the tangents to the distance at its two ends meet.
  void lift_face() {
    const Polygon& corners = face_->corners;
    edges_.clear();
    Vec3 from = apex_.lifted(corners.back());
    for (const Vec2 corner : corners) {
      const Vec3 to = apex_.lifted(corner), way = to - from;
      const double length2 = norm2(flat(way)) + tiny,
                   chord = std::max(length2 - square(way.z), 0.0);
      const double first = std::max(from.z + apex_.distance, epsilon),
                   sum = first + std::max(to.z + apex_.distance, epsilon);
      const double away = square(cross(flat(way), apex_.foot - corner)) + apex_.height2 * length2;
      Vec3 control = from + first / sum * way;
      control.z -= chord / (2 * sum);
      edges_.push_back({{from, control, to}, std::sqrt(1 + chord * length2 / (4 * away)), 0, -1});
      from = to;
    }
  }

  template <class Lanes>
  void find_planes(int own, Vec3 seed) {
    using Vectors = Triples<Lanes>;
    const int size = count(*sites_);
    const Vec2 ray = (flat(seed) - apex_.foot) / (seed.z + apex_.distance + epsilon);
    const Vec2 to_foot = apex_.foot - face_->corners[0];
    const Vectors arm = Vectors::all(2 * (face_->origin - own_.position));
    near_.clear();
    for (int g = 0; 8 * g < size; ++g) {
      Group& group = groups_[g];
      group.cutting = group.holes = 0;
      for (int lane = 0; lane < 8 && 8 * g + lane < size; lane += Lanes::width) {
        const Vectors way =
            Vectors::load(group.sites.positions, lane) - Vectors::all(own_.position);
        const Lanes lead = -group.sites.template lead_of<Lanes>(own_, lane),
                    sum = Lanes::load(&group.distances[lane]) + apex_.distance;
        const Vectors normal{-2 * dot(way, Vectors::all(face_->axes[0])),
                             -2 * dot(way, Vectors::all(face_->axes[1])), -2 * lead};
        const Lanes level = (dot(way, way - arm) / sum - lead) * (sum + lead),
                    value = level + dot(normal, Vectors::all(seed));
        const Lanes x = normal.x + normal.z * ray.x, y = normal.y + normal.z * ray.y;
        normal.store(group.normals, lane), level.store(&group.levels[lane]);
        (value * abs(value) / (x * x + y * y + tiny)).store(&group.keys[lane]);
        // A rival that lags by more than its distance has no cell at all.
        group.cutting |= where_less(Lanes(), lead * abs(lead) + dot(way, way)) << lane;
        // An ellipse may lie within the piece. It holds the place where the rival leads by most.
        const Lanes closure = normal.z * abs(normal.z) - normal.x * normal.x - normal.y * normal.y;
        if (const unsigned closed = where_less(Lanes(), closure)) {
          const Lanes shift = sqrt(Lanes(apex_.height2) / max(closure, Lanes(tiny)));
          const Lanes away =
              max(abs(to_foot.x - shift * normal.x), abs(to_foot.y - shift * normal.y));
          group.holes |= (closed & where_less(away, Lanes(extent_))) << lane;
        }
      }
      group.cutting &= (size - 8 * g < 8 ? (1u << (size - 8 * g)) - 1 : 255) &
                       ~(g == own / 8 ? 1u << own % 8 : 0);
      double least_key = infinity;
      for (int lane = 0; lane < 8 && size > 8 * nearest_groups; ++lane)
        least_key = std::min(least_key, group.cutting >> lane & 1 ? group.keys[lane] : infinity);
      if (group.cutting) near_.push_back({least_key, g});
    }
  }

  // It keeps those that `cut_edge` would find to cut any edge.
  template <class Lanes>
  int next_rival() {
    int best = -1, kept = 0;
    double least_key = infinity;
    for (const auto& [_, g] : live_) {
      Group& group = groups_[g];
      unsigned cutting = group.holes;
      for (int lane = 0; lane < 8 && group.cutting >> lane; lane += Lanes::width) {
        const auto normal = Triples<Lanes>::load(group.normals, lane);
        const Lanes level = Lanes::load(&group.levels[lane]);
        const auto at = [&](Vec3 x) { return level + dot(normal, Triples<Lanes>::all(x)); };
        Lanes least = infinity;
        for (const auto& [points, weight, span, rival] : edges_) {
          const Lanes first = at(points[0]), middle = weight * at(points[1]);
          least =
              min(least, min(first, middle * abs(middle) + max(first * at(points[2]), Lanes())));
        }
        cutting |= where_less(least, Lanes()) << lane;
      }
      for (cutting = group.cutting &= cutting; cutting; cutting &= cutting - 1) {
        const int lane = __builtin_ctz(cutting);
        best = group.keys[lane] < least_key ? 8 * g + lane : best,
        least_key = std::min(least_key, group.keys[lane]);
      }
      live_[kept].second = g, kept += group.cutting != 0;
    }
    live_.resize(kept);
    if (best >= 0) groups_[best / 8].cutting &= ~(1u << best % 8);
    return best;
  }

  // Each place where the boundary leaves the half-space starts a new arc, and each where it comes
  // back ends one. If rounding swaps two of them, the arc between runs backwards, and the boundary
  // is still closed.
  void cut(const HalfSpace& plane, double offset, int rival) {
    kept_.clear(), ends_.clear();
    for (const LiftedArc& edge : edges_) cut_edge(edge, plane);
    edges_.swap(kept_);
    const Conic conic(apex_, plane, offset);
    for (End& end : ends_) end.order = conic.order_of(end.place);
    std::array<Vec3, 2> vertices;
    if (conic.is_closed() && conic.find_vertices(vertices) && holds(vertices[1])) {
      ends_.push_back({true, {false, -infinity}, vertices[1]});
      ends_.push_back({false, {true, infinity}, vertices[1]});
    }
    planes_.push_back(plane);
    std::sort(ends_.begin(), ends_.end(), [](const End& a, const End& b) {
      return a.is_start != b.is_start ? a.is_start : a.order < b.order;
    });
    for (int k = 0, half = count(ends_) / 2; k < half; ++k) {
      const End &start = ends_[k], &end = ends_[half + k];
      const bool turns = conic.is_closed() && start.order.first != end.order.first;
      connect(conic, start.place, turns ? vertices[0] : end.place, start.order.first, rival);
      if (turns) connect(conic, vertices[0], end.place, end.order.first, rival);
    }
  }

  // Along an arc, the plane's value has the sign of a quadratic in t / (1 − t).
  void cut_edge(const LiftedArc& edge, const HalfSpace& plane) {
    const double first = plane.at(edge.points[0]), last = plane.at(edge.points[2]),
                 middle = edge.weight * plane.at(edge.points[1]);
    const double discriminant = middle * middle - first * last;
    const bool starts_inside = first >= 0, ends_inside = last >= 0,
               dips = (middle >= 0) != starts_inside;
    if (starts_inside == ends_inside && !(dips && discriminant > 0)) {
      if (starts_inside) kept_.push_back(edge);
      return;
    }
    const double root = std::abs(middle) + std::sqrt(discriminant) + tiny;
    const Vec2 early = Vec2{root, std::abs(first)} / (root + std::abs(first)),
               late = Vec2{std::abs(last), root} / (root + std::abs(last));
    const Vec2 once = dips ? early : late;
    if (starts_inside) {
      LiftedArc& part = kept_.emplace_back(edge.part({1, 0}, once));
      part.points[0] = edge.points[0], ends_.push_back({true, {}, part.points[2]});
    }
    if (ends_inside) {
      LiftedArc& part = kept_.emplace_back(edge.part(starts_inside ? late : once, {0, 1}));
      part.points[2] = edge.points[2], ends_.push_back({false, {}, part.points[0]});
    } else if (!starts_inside) {
      const LiftedArc& part = kept_.emplace_back(edge.part(early, late));
      ends_.push_back({false, {}, part.points[0]}), ends_.push_back({true, {}, part.points[2]});
    }
  }

  bool holds(Vec3 x) const {
    Vec2 from = face_->corners.back();
    for (const Vec2 to : face_->corners) {
      if (cross(to - from, flat(x) - from) < 0) return false;
      from = to;
    }
    return std::all_of(planes_.begin(), planes_.end(),
                       [&](const HalfSpace& plane) { return plane.at(x) >= 0; });
  }

  // An arc that is all rounding may have any control point, and is then taken to be straight.
  void connect(const Conic& conic, Vec3 from, Vec3 to, bool is_right, int rival,
               bool may_halve = true) {
    LiftedArc arc = conic.arc(from, to, rival);
    if (arc.weight < least_weight && may_halve) {
      const Vec3 middle = conic.shoulder(from, to, is_right);
      connect(conic, from, middle, is_right, rival, false);
      return connect(conic, middle, to, is_right, rival, false);
    }
    if (!(arc.weight >= least_weight &&
          max_norm(flat(arc.points[1] - from)) < 1e3 * extent_ * arc.weight))
      arc = {{from, 0.5 * (from + to), to}, 1, 0, rival};
    edges_.push_back(arc);
  }

  void add_arcs(const LiftedArc& edge, std::vector<CurvedArc>& arcs) const {
    const auto& [from, control, to] = edge.points;
    if (edge.rival < 0) return arcs.push_back({flat(from), flat(to)});
    if (std::abs(edge.weight - 1) > widest_arc) {
      LiftedArc first = edge.part({1, 0}, {0.5, 0.5}), second = edge.part({0.5, 0.5}, {0, 1});
      first.points[0] = from, second.points[2] = to;
      return add_arcs(first, arcs), add_arcs(second, arcs);
    }
    CurvedArc& arc = arcs.emplace_back(CurvedArc{flat(from), flat(to), edge.rival});
    const Vec3 ones{1, edge.weight, 1};
    const Vec3 distances = Vec3{from.z, edge.weight * control.z, to.z} + apex_.distance * ones;
    arc.weight = edge.weight, arc.pull = edge.weight * flat(control - from);
    arc.rates = 2 * edge.span * distances, arc.factors = ones,
    arc.noise = 8 * epsilon * own_.weight.high;
    if (edge.rival == count(*sites_)) return;
    const Site3& other = (*sites_)[edge.rival];
    arc.factors = 2 * (distances + (other.weight - own_.weight) * ones);
    arc.noise = 8 * epsilon * max_norm(other.position - own_.position);
  }

  const FlatFace* face_ = nullptr;
  const std::vector<Site3>* sites_ = nullptr;
  double extent_ = 0;  // of the face, from its first corner
  std::vector<Group> groups_;

  // Of the present piece.
  Site3 own_;
  Apex apex_{};
  double height_ = 0;
  // The groups that may cut it at first, and still. Each comes with its least key.
  std::vector<std::pair<double, int>> near_, live_;
  std::vector<HalfSpace> planes_;
  std::vector<LiftedArc> edges_, kept_;
  std::vector<End> ends_;
};

}  // namespace

std::unique_ptr<CellClipper> DistanceCost::clipper(double accuracy, bool for_segments) const {
  return for_segments ? CurvedCost::clipper(accuracy, true) : std::make_unique<ConicClipper>();
}

}  // namespace sdot
