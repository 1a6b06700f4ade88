#include "targets/surface/curved/fans.h"

#include <tuple>

namespace sdot {
namespace {

constexpr int fewest_points = 2;
constexpr double ring_ratio = 3;  // of the radii between which one rule is used along a ray
// If the centre is nearer to the site than this share of a ray, it is taken to be the site.
constexpr double at_site = 1e-7;

}  // namespace

// With n points, Gauss's rule errs by about (length / 4 distance)^2n. Here the area of the fan and
// the density's slope use up about one and a half of those powers.
FanRule::FanRule(double accuracy, double reach) : reach_(reach) {
  for (int n = fewest_points; n <= most_gauss_points; ++n) {
    const double ratio = std::pow(accuracy, 1 / (2 * n - 1.5));
    longest_[n] = std::min(4 * ratio / (1 - ratio * ratio), ring_ratio);
    for (Ray* ray : {&plain_[n], &weighted_[n]}) {
      *ray = {Values(n + 8), Values(n + 8), 0};
      for (const auto [at, weight] : gauss_rule(n))
        ray->at[ray->size] = at,
        ray->weights[ray->size++] = ray == &plain_[n] ? weight : at * weight;
    }
  }
}

int FanRule::points_for(double share) const {
  int points = fewest_points;
  while (points < most_gauss_points && share > longest_[points]) ++points;
  return points;
}

void FanRule::cut(const Sheet& sheet, const std::vector<CurvedArc>& arcs) {
  sides_.clear(), crossings_[0].clear(), crossings_[1].clear();
  low_ = {infinity, infinity}, high_ = -1 * low_;
  for (int k = 0; k < count(arcs); ++k) {
    const CurvedArc& arc = arcs[k];
    const double bulge = 2 * arc.bulge();
    for (int axis : {0, 1}) {
      low_[axis] = std::min(low_[axis], std::min(arc.start[axis], arc.end[axis]) - bulge);
      high_[axis] = std::max(high_[axis], std::max(arc.start[axis], arc.end[axis]) + bulge);
    }
    const auto part = [&](PatchIndex patch, double begin, double end) {
      sides_.push_back({patch, k, {begin, 0}, {end, 0}});
    };
    walk(sheet, arc, part, [&](int axis, int crossed, double t, int direction) {
      const double along = sheet.to_grid(arc.at(t)[0])[1 - axis];
      crossings_[axis].push_back({crossed, along, axis ? -direction : direction});
    });
  }
  if (!sheet.grid) return;
  first_ = sheet.patch_at(sheet.to_grid(low_) - Vec2{1, 1}),
  last_ = sheet.patch_at(sheet.to_grid(high_) + Vec2{1, 1});
  is_cut_.assign(std::size_t(last_[0] - first_[0] + 1) * (last_[1] - first_[1] + 1), false);
  for (const Side& side : sides_) is_cut(side.patch) = true;
  for (int axis : {0, 1}) cut_lines(sheet, axis);
}

// Within the cell, a line of the grid bounds the patches on both of its sides.
void FanRule::cut_lines(const Sheet& sheet, int axis) {
  std::vector<LineCrossing>& crossings = crossings_[axis];
  std::sort(crossings.begin(), crossings.end(), [](const LineCrossing& a, const LineCrossing& b) {
    return std::tie(a.line, a.along) < std::tie(b.line, b.along);
  });
  const int other = 1 - axis, last = sheet.patches[other] - 1;
  for (int k = 0, winding = 0; k + 1 < count(crossings); ++k) {
    if ((winding += crossings[k].winding) == 0) continue;
    const double stop = crossings[k + 1].along;
    Vec2 from, to;
    from[axis] = to[axis] = crossings[k].line, from[other] = crossings[k].along;
    for (; from[other] < stop; from = to) {
      PatchIndex after, before;
      after[axis] = crossings[k].line, after[other] = std::clamp(int(from[other]), 0, last);
      before = after, --before[axis];
      to[other] = after[other] == last ? stop : std::min(stop, after[other] + 1.0);
      if (axis == 0 && !is_cut(after))
        sides_.push_back({after, whole, {winding * (to[other] - from[other]), 0}, {}});
      if (!is_cut(before) && !is_cut(after)) continue;
      if ((axis == 1) != (winding < 0)) std::swap(before, after);
      const Vec2 start = sheet.from_grid(from), end = sheet.from_grid(to);
      for (int copies = std::abs(winding); copies > 0; --copies) {
        if (is_cut(before)) sides_.push_back({before, line, start, end});
        if (is_cut(after)) sides_.push_back({after, line, end, start});
      }
    }
  }
}

// Rings along the ray, from the outside in. The cube takes the singularity out of the last. `near`
// is the distance from the centre to the site, over the ray's length.
const FanRule::Ray& FanRule::ray_for(double near) {
  if (near > 0.5) return weighted_[points_for(1 / (near * reach_))];
  graded_.at.clear(), graded_.weights.clear();
  const auto add = [&](double t, double weight) {
    graded_.at.push_back(t), graded_.weights.push_back(t * weight);
  };
  double outer = 1;
  const auto add_ring = [&](double inner, double share) {
    for (const auto [at, weight] : gauss_rule(points_for(share / reach_)))
      add(inner + at * (outer - inner), weight * (outer - inner));
    outer = inner;
  };
  if (near < at_site) {
    add_ring(1 / ring_ratio, 1.5);
    for (const auto [at, weight] : gauss_rule(points_for(2.5 / reach_)))
      add(outer * at * at * at, 3 * outer * at * at * weight);
  } else {
    while (outer > 2 * near) add_ring(outer / ring_ratio, 1.5);
    add_ring(0, outer / near);
  }
  graded_.size = count(graded_.at);
  for (int k = 0; k < 8; ++k) add(0, 0);
  return graded_;
}

void FanRule::flush() {
  if (nodes_.size) (*visit_)(nodes_);
  nodes_.size = 0;
}

template <class Lanes>
void FanRule::add_ray(Vec2 from, Vec2 way, double area, const Ray& ray) {
  const Vec2 start = sheet_->in_patch(nodes_.patch, from),
             step{way.x * sheet_->rate.x, way.y * sheet_->rate.y};
  for (int k = 0; k < ray.size; k += Lanes::width) {
    if (nodes_.size + Lanes::width > AreaNodes::most) flush();
    const Lanes t = Lanes::load(&ray.at[k]), areas = area * Lanes::load(&ray.weights[k]);
    (from.x + way.x * t).store(nodes_.x + nodes_.size),
        (from.y + way.y * t).store(nodes_.y + nodes_.size);
    areas.store(nodes_.areas + nodes_.size);
    (areas * patch_.density(start.x + step.x * t, start.y + step.y * t))
        .store(nodes_.masses + nodes_.size);
    nodes_.size += std::min(Lanes::width, ray.size - k);
  }
}

template <class Lanes>
void FanRule::add_fan(Vec2 centre, const CurvedArc& arc, double first, double last, double times) {
  if (arc.rival < 0 && (arc.start == centre || arc.end == centre ||
                        cross(arc.start - centre, arc.end - centre) == 0))
    return;
  const double distance = std::sqrt(norm2(centre - foot_) + height2_);
  const auto away_at = [&](Vec2 x) { return reach_ * std::sqrt(norm2(x - foot_) + height2_); };
  for_short_parts(
      arc, first, last, away_at,
      [&](double begin, double end, Vec2 place, double length, double away) {
        const Ray& ray = ray_for(distance / (norm(place - centre) + length / 2));
        const int least = arc.rival < 0 ? 0 : end - begin < 0.15 ? 3 : 5;  // for the arc's own bend
        for (const auto [at, weight] : gauss_rule(std::max(least, points_for(length / away)))) {
          const auto [rim, along] = arc.at(begin + at * (end - begin));
          add_ray<Lanes>(centre, rim - centre,
                         times * cross(rim - centre, along) * weight * (end - begin), ray);
        }
      });
}

template <class Lanes>
void FanRule::add_sides(const std::vector<CurvedArc>& arcs, bool by_patch) {
  const Sheet& sheet = *sheet_;
  const Vec2 size{1 / sheet.rate.x, 1 / sheet.rate.y};
  const double per_area = sheet.rate.x * sheet.rate.y;
  const Vec2 nearest{std::clamp(foot_.x, low_.x, high_.x), std::clamp(foot_.y, low_.y, high_.y)};
  for (const Side& side : sides_) {
    patch_ = sheet.patch(side.patch);
    if (by_patch) flush();
    if (!by_patch && patch_.is_empty()) continue;
    nodes_.patch = side.patch;
    const Vec2 low = sheet.from_grid({1.0 * side.patch[0], 1.0 * side.patch[1]}), high = low + size;
    Vec2 centre{std::clamp(nearest.x, low.x, high.x), std::clamp(nearest.y, low.y, high.y)};
    const double away = reach_ * std::sqrt(norm2(centre - foot_) + height2_);
    // Far from the site any centre will do, and a corner has no fans to its two sides.
    if (!sheet.grid && away > max_norm(high_ - low_)) centre = arcs[0].start;
    if (side.arc >= 0) {
      add_fan<Lanes>(centre, arcs[side.arc], side.from.x, side.to.x, per_area);
    } else if (side.arc == line) {
      add_fan<Lanes>(centre, {side.from, side.to}, 0, 1, per_area);
    } else if (away > max_norm(size)) {
      const int points = points_for(max_norm(size) / away);
      for (const auto [y, height] : gauss_rule(points))
        add_ray<Lanes>({low.x, low.y + y * size.y}, {size.x, 0}, side.from.x * height,
                       plain_[points]);
    } else {
      const Vec2 corners[] = {low, {high.x, low.y}, high, {low.x, high.y}};
      for (int k = 0; k < 4; ++k)
        add_fan<Lanes>(centre, {corners[k], corners[(k + 1) % 4]}, 0, 1, side.from.x * per_area);
    }
  }
}

void FanRule::integrate(const Sheet& sheet, Vec3 site, const std::vector<CurvedArc>& arcs,
                        bool by_patch, const Visit& visit) {
  sheet_ = &sheet, visit_ = &visit, foot_ = {site.x, site.y}, height2_ = square(site.z);
  cut(sheet, arcs);
  vectorised([&](auto zero) { add_sides<decltype(zero)>(arcs, by_patch); });
  flush();
}

}  // namespace sdot
