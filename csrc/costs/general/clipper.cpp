#include "costs/general/clipper.h"

#include <tuple>

namespace sdot {
namespace {

constexpr double steepest_end = 0.3;  // the slope of an edge over its chord
// No bisector needs more. One whose points are all rounding could otherwise be halved for ever.
constexpr int deepest = 64, most_edges = 20000;

// The unit vector along v. If v vanishes, any axis will do.
Vec2 axis_along(Vec2 v) { return max_norm(v) > tiny ? v / norm(v) : Vec2{1, 0}; }

}  // namespace

void CurvedClipper::reset(const Focus& focus, const Polygon& polygon) {
  focus_ = &focus, polygon_ = &polygon;
  corners_.clear(), edges_.clear(), rivals_.clear();
  for (int k = 0; k < count(polygon); ++k) {
    const int next = k + 1 < count(polygon) ? k + 1 : 0;
    edges_.push_back({add_corner(polygon[k]), next, -1, {polygon[k]}, {polygon[next]}});
  }
}

int CurvedClipper::add_corner(Vec2 place) {
  corners_.push_back({place, focus_->sample(place)});
  return count(corners_) - 1;
}

void CurvedClipper::clip(const Bisector& rival) {
  const bool has_changed = cut_edges(rival);
  // A closed bisector may cut out a hole or leave an island, though it crosses no edge.
  const bool has_turns = find_turns(rival, true);
  if (!has_changed && !has_turns) return;
  if (!has_changed) kept_ = edges_;
  rivals_.push_back(rival);
  const auto is_direct = [&] {
    if (ends_[1].is_start) std::swap(ends_[0], ends_[1]);
    return is_nearly_straight(ends_[0].excess, ends_[1].excess, 1);
  };
  if (!has_turns && count(ends_) == 2 && is_direct()) {
    kept_.push_back(
        {ends_[0].corner, ends_[1].corner, count(rivals_) - 1, ends_[0].excess, ends_[1].excess});
  } else if (has_turns || !ends_.empty()) {
    add_edges();
  }
  edges_.swap(kept_);
  drop_unused_corners();
}

// Fills `kept_` with the parts of edges that stay, and `ends_` with where they were cut.
bool CurvedClipper::cut_edges(const Bisector& rival) {
  excesses_.clear(), kept_.clear(), ends_.clear();
  bool has_changed = false;
  for (const Corner& corner : corners_) {
    excesses_.push_back(rival.at(*focus_, corner.place, corner.own));
    has_changed |= excesses_.back().value > 0;
  }
  const auto is_whole = [&](const Edge& edge) {
    const Excess &a = excesses_[edge.from], &b = excesses_[edge.to];
    return (a.value > 0) == (b.value > 0) &&
           CrossingFinder(*focus_, rival, nullptr)
               .is_resolved(a, b, edge.start, edge.end, edge.chord);
  };
  if (!has_changed && std::all_of(edges_.begin(), edges_.end(), is_whole)) return false;
  for (const Edge& whole : edges_) {
    if (is_whole(whole)) {
      if (!(excesses_[whole.from].value > 0)) kept_.push_back(whole);
      continue;
    }
    Edge edge = whole;
    crossings_.clear();
    const Bisector* own = edge.rival < 0 ? nullptr : &rivals_[edge.rival];
    CrossingFinder(*focus_, rival, own)
        .find({excesses_[edge.from], edge.start}, {excesses_[edge.to], edge.end}, crossings_);
    bool is_inside = !(excesses_[edge.from].value > 0);
    for (const EdgePoint& crossing : crossings_) {
      const int corner = add_corner(crossing.rival.place);
      ends_.push_back({corner, crossing.rival, is_inside});
      if (is_inside) kept_.push_back({edge.from, corner, edge.rival, edge.start, crossing.own});
      edge.from = corner, edge.start = crossing.own, is_inside = !is_inside;
    }
    if (is_inside) kept_.push_back({edge.from, edge.to, edge.rival, edge.start, edge.end});
  }
  return has_changed || !ends_.empty();
}

// Those within the polygon. A closed curve has two, and needs a site above or below the face, or a
// ball.
bool CurvedClipper::find_turns(const Bisector& rival, bool only_several) {
  turns_.clear();
  if (only_several && focus_->height == 0 && rival.offset.z == 0 && !rival.is_ball) return false;
  const Vec2 foot = focus_->foot, toward{rival.offset.x, rival.offset.y};
  axis_ = axis_along(toward);
  // A turn on the polygon's side must not be missed, so it is widened a little.
  double low = infinity, high = -infinity;
  const double slack = only_several ? 0 : shortest_arc;
  Vec2 from = polygon_->back() - foot;
  for (Vec2 to : *polygon_) {
    to -= foot;
    const double before = cross(axis_, from), after = cross(axis_, to);
    if ((before > 0) != (after > 0) || std::abs(after) <= slack) {
      const double share = std::abs(after) <= slack ? 1 : before / (before - after);
      const double along = dot(axis_, from + share * (to - from));
      low = std::min(low, along - slack), high = std::max(high, along + slack);
    }
    from = to;
  }
  if (!(low < high)) return false;
  const auto at = [&](double along) {
    const Vec2 place = foot + along * axis_;
    return EdgePoint{rival.at(*focus_, place), {place}};
  };
  const EdgePoint first = at(low);
  crossings_.clear();
  CrossingFinder(*focus_, rival, nullptr).find(first, at(high), crossings_);
  if (only_several && count(crossings_) < 2) return false;
  // The cell lies to the left, so the curve turns onto the left side where the excess rises.
  int onto = first.rival.value > 0 ? -1 : 1;
  for (const EdgePoint& crossing : crossings_)
    turns_.push_back({crossing.rival, std::exchange(onto, -onto), -infinity, false});
  return !turns_.empty();
}

// On the left of the axis the bisector runs away from the foot, and on the right towards it. So on
// each side the starts and the ends pair up in the order of their distances. If rounding swaps two
// of them, the edge between runs backwards, and the boundary is still closed.
void CurvedClipper::add_edges() {
  const Bisector& rival = rivals_.back();
  axis_ = axis_along({rival.offset.x, rival.offset.y});
  for (End& end : ends_) end.side = cross(axis_, end.excess.place - focus_->foot) > 0 ? 1 : -1;
  add_turns_as_ends();
  for (End& end : ends_)
    end.radius = rival.is_ball ? -end.excess.place.x : norm2(end.excess.place - focus_->foot);
  std::sort(ends_.begin(), ends_.end(), [](const End& a, const End& b) {
    return std::tie(a.is_start, a.side, a.radius) < std::tie(b.is_start, b.side, b.radius);
  });
  for (int k = 0, half = count(ends_) / 2; k < half; ++k) {
    const End &end = ends_[k], &start = ends_[half + k];
    connect(start.corner, start.excess, end.corner, end.excess, start.side, 0);
  }
}

// A turn ends an edge on one side and starts one on the other. Those in the cell are taken, and the
// doubtful ones so that each side has as many starts as ends.
void CurvedClipper::add_turns_as_ends() {
  int surplus = 0;  // of starts on the left
  for (const End& end : ends_) surplus += (end.side > 0) * (end.is_start ? 1 : -1);
  if (turns_.empty() && surplus) find_turns(rivals_.back(), false);
  for (Turn& turn : turns_) {
    for (int k = 0; k + 1 < count(rivals_); ++k) {
      const Excess excess = rivals_[k].at(*focus_, turn.excess.place);
      turn.outside = std::max(turn.outside, excess.value / (norm(excess.gradient) + tiny));
    }
    surplus += (turn.is_used = turn.outside < 0) * turn.onto;
  }
  for (int change; surplus; surplus += change) {
    change = surplus > 0 ? -1 : 1;
    Turn* doubtful = nullptr;
    for (Turn& turn : turns_)
      if ((turn.is_used ? -turn.onto : turn.onto) == change &&
          (!doubtful || std::abs(turn.outside) < std::abs(doubtful->outside)))
        doubtful = &turn;
    if (doubtful) {
      doubtful->is_used = !doubtful->is_used;
      continue;
    }
    // Then an end lies on the axis within rounding, and belongs to the other side.
    End* nearest = nullptr;
    const auto away = [&](const End* end) {
      return std::abs(cross(axis_, end->excess.place - focus_->foot));
    };
    for (End& end : ends_)
      if (end.side * (end.is_start ? -1 : 1) == change && (!nearest || away(&end) < away(nearest)))
        nearest = &end;
    if (!nearest) break;
    nearest->side = -nearest->side;
  }
  for (const Turn& turn : turns_) {
    if (!turn.is_used) continue;
    const int corner = add_corner(turn.excess.place);
    ends_.push_back({corner, turn.excess, true, turn.onto});
    ends_.push_back({corner, turn.excess, false, -turn.onto});
  }
}

bool CurvedClipper::is_nearly_straight(const Excess& a, const Excess& b, double direction) const {
  const Vec2 span = direction * (b.place - a.place);
  const double squared = norm2(span);
  const auto is_along = [&](Vec2 gradient) {
    return std::abs(dot(gradient, span)) < steepest_end * cross(gradient, span);
  };
  return squared <= square(focus_->cost->reach) * std::min(a.nearest, b.nearest) &&
         is_along(a.gradient) && is_along(b.gradient);
}

void CurvedClipper::connect(int from, const Excess& a, int to, const Excess& b, int side,
                            int depth) {
  const auto is_negligible = [&] {
    const double length = norm(b.place - a.place);
    return length <= shortest_arc || length * norm(a.gradient) <= 16 * rivals_.back().noise(a);
  };
  if (is_nearly_straight(a, b, 1) || is_nearly_straight(a, b, -1) || is_negligible() ||
      depth == deepest || count(kept_) > most_edges) {
    kept_.push_back({from, to, count(rivals_) - 1, a, b});
    return;
  }
  const Excess middle = between(a, b, side);
  const int corner = add_corner(middle.place);
  connect(from, a, corner, middle, side, depth + 1);
  connect(corner, middle, to, b, side, depth + 1);
}

// Any point of the bisector that is on that side, at a distance between theirs, lies between them.
Excess CurvedClipper::between(const Excess& a, const Excess& b, int side) const {
  const Bisector& rival = rivals_.back();
  const Vec2 foot = focus_->foot, span = b.place - a.place;
  const double length = norm(span), first = norm(a.place - foot), last = norm(b.place - foot);
  if (rival.is_ball) return rival.at(*focus_, foot - first / length * left_of(span));
  const auto tangent = [](const Excess& at) { return left_of(at.gradient) / norm(at.gradient); };
  const Vec2 guess = a.place + span / 2 + length / 8 * (tangent(a) - tangent(b));
  Excess found;
  if (rival.project(*focus_, guess, left_of(span) / length, length, found)) {
    const double radius = norm(found.place - foot);
    const double slack = 8 * (corner_shift + epsilon * radius);
    if (side * cross(axis_, found.place - foot) > 0 && radius >= std::min(first, last) - slack &&
        radius <= std::max(first, last) + slack)
      return found;
  }
  // On a circle around the foot, the excess falls as the angle from the axis grows.
  const double radius = (first + last) / 2, half_turn = std::acos(-1.0);
  const auto angle_of = [&](Vec2 x) {
    return std::atan2(std::abs(cross(axis_, x - foot)), dot(axis_, x - foot));
  };
  const double tolerance = std::max(corner_shift / radius, 4 * epsilon);
  find_root(0, half_turn, angle_of(a.place + span / 2), tolerance, [&](double angle) {
    const Vec2 arm = radius * (std::cos(angle) * axis_ + side * std::sin(angle) * left_of(axis_));
    found = rival.at(*focus_, foot + arm);
    return Vec2{-found.value, -side * cross(arm, found.gradient)};
  });
  return found;
}

// Along a long diagonal, since cells are often thin.
Rectangle CurvedClipper::bounds() const {
  const auto farthest_from = [&](Vec2 place) {
    const auto is_nearer = [&](const Corner& a, const Corner& b) {
      return norm2(a.place - place) < norm2(b.place - place);
    };
    return std::max_element(corners_.begin(), corners_.end(), is_nearer)->place;
  };
  const Vec2 first = farthest_from(corners_[0].place), span = farthest_from(first) - first;
  const Vec2 axis = axis_along(span);
  Vec2 low, high;
  for (const Edge& edge : edges_) {
    const double bulge = edge.chord.length * edge.chord.turn() / 4 + 4 * epsilon;
    for (const Vec2 end : {edge.start.place - first, edge.end.place - first}) {
      const Vec2 x{dot(axis, end), cross(axis, end)};
      low = {std::min(low.x, x.x - bulge), std::min(low.y, x.y - bulge)};
      high = {std::max(high.x, x.x + bulge), std::max(high.y, x.y + bulge)};
    }
  }
  const Vec2 middle = (low + high) / 2, half = (high - low) / 2;
  return {first + middle.x * axis + middle.y * left_of(axis), half.x * axis,
          half.y * left_of(axis)};
}

void CurvedClipper::drop_unused_corners() {
  places_.assign(corners_.size(), -1);
  for (const Edge& edge : edges_) places_[edge.from] = places_[edge.to] = 0;
  int used = 0;
  for (int k = 0; k < count(corners_); ++k)
    if (places_[k] == 0) corners_[places_[k] = used++] = corners_[k];
  corners_.resize(used);
  for (Edge& edge : edges_) edge.from = places_[edge.from], edge.to = places_[edge.to];
}

}  // namespace sdot
