// A polyhedron is a sum of cones over its facets. Within a ball of radius R, take the cones from
// its centre. If the facets lie at heights h, and an area A of each is in the ball, then the volume
// is (Σ h A + R S) / 3. The area S on the sphere is R² times the solid angle of the rest of the
// facets. The moments follow from the divergence theorem.
#include "targets/volume/uniform.h"

namespace sdot {
namespace {

constexpr double largest_ball = 500;  // R³ over the volume, which is the factor on rounding

Interior integrate_polyhedron(const Cell& cell, int from, Detail detail, double density,
                              FacetSums* sums) {
  const double mass = density * cell.volume;
  Interior interior{{mass, {}}, 16 * epsilon * mass, cell.volume};
  if (detail == Detail::masses || cell.facets.empty()) return interior;
  const Vec3 apex = cell.corners[0];
  Vec3 moment;
  double squares = 0;
  for (int f = 0; f < count(cell.facets); ++f) {
    const Cell::Facet& facet = cell.facets[f];
    const Vec3* const corners = &cell.corners[facet.first];
    const Vec3 height = corners[0] - apex;
    for (int k = 2; k < facet.size; ++k) {
      const Vec3 a = corners[k - 1] - corners[0], b = corners[k] - corners[0], twice = cross(a, b);
      const Vec3 all = 3 * height + a + b;
      moment += dot(twice, height) * all;
      squares +=
          dot(twice, height) * (norm2(all) + norm2(height) + norm2(height + a) + norm2(height + b));
      if (comes_before(facet, from)) continue;
      // The midpoints of the sides give the moments of a triangle up to degree two.
      if (detail == Detail::spreads)
        for (const Vec3 way : {a, b, a + b}) sums[f].add(corners[0] + 0.5 * way, norm(twice));
      else
        sums[f].add(corners[0] + (a + b) / 3, norm(twice));
    }
  }
  interior.moments = Moments<3>{mass, density / 24 * moment, density / 120 * squares}.shifted(apex);
  return interior;
}

// A sum of angles, as a product of complex numbers, which needs one arctangent in all.
class AngleSum {
 public:
  // Adds the angle from the x-axis to a vector.
  void add(Vec2 by) {
    const double size = max_norm(by);
    if (!(size > square(tiny))) return;
    by = 1 / size * by;
    const bool was_below = std::signbit(product_.y), goes_back = std::signbit(by.y);
    product_ = {product_.x * by.x - product_.y * by.y, cross({product_.x, -product_.y}, by)};
    if (was_below == goes_back && std::signbit(product_.y) != was_below)
      turns_ += 1 - 2 * goes_back;
    if (max_norm(product_) > 1e100) product_ = 1e-100 * product_;
  }
  double value() const { return std::atan2(product_.y, product_.x) + 2 * M_PI * turns_; }

 private:
  Vec2 product_{1, 0};
  int turns_ = 0;
};

// A facet's part in its disc, as triangles and sectors round the disc's centre.
class DiscSums {
 public:
  // The solid angle of the facet outside the disc is the angle that its outline turns there, times
  // the cosine of the disc's cone, less what this adds to `skews`.
  DiscSums(const Section& section, bool with_moments, AngleSum& skews)
      : height_(section.height),
        radius2_(std::max(section.radius2, 0.0)),
        with_moments_(with_moments && radius2_ > 0),
        skews_(skews) {}

  void add_side(Vec2 from, Vec2 to) {
    const double length = norm(to - from);
    if (length == 0) return;
    way_ = 1 / length * (to - from), distance_ = cross(from, way_);
    const double begin = dot(from, way_), end = begin + length, room = radius2_ - square(distance_);
    if (!(room > 0)) return add_outside(begin, end);
    const double half = std::sqrt(room), enters = std::max(begin, -half),
                 leaves = std::min(end, half);
    if (!(enters < leaves)) return add_outside(begin, end);
    if (begin < enters) add_outside(begin, enters);
    if (leaves < end) add_outside(leaves, end);
    const double part = distance_ * (leaves - enters) / 2;
    is_met_ = true, area += part;
    if (!with_moments_) return;
    const Vec2 a = at(enters), b = at(leaves);
    first += part / 3 * (a + b);
    for (const Vec2 corner : {a, b, a + b}) second.add(part / 12 * corner, corner);
  }
  // Follows the last side, and returns that angle.
  double finish() {
    const double turn = turn_.value(), even = square(radius2_) * turn / 8;
    area += radius2_ * turn / 2, second[0].x += even, second[1].y += even;
    return turn;
  }
  // Otherwise the sums are only rounding.
  bool has_area() const { return area > 0 && (is_met_ || area > radius2_); }

  double area = 0;
  Vec2 first;
  Square<2> second;

 private:
  Vec2 at(double along) const { return along * way_ + distance_ * Vec2{way_.y, -way_.x}; }

  void add_outside(double from, double to) {
    const double aside = square(distance_), squared = square(height_);
    const double to_from = std::sqrt(squared + aside + square(from)),
                 to_to = std::sqrt(squared + aside + square(to));
    turn_.add({aside + from * to, distance_ * (to - from)});
    skews_.add({aside * to_from * to_to + squared * from * to,
                distance_ * height_ * (to * to_from - from * to_to)});
    if (!with_moments_) return;
    const Vec2 a = at(from), b = at(to);
    const Vec2 p = std::sqrt(radius2_ / norm2(a)) * a, q = std::sqrt(radius2_ / norm2(b)) * b;
    const double odd = q.x * q.y - p.x * p.y, mixed = q.y * q.y - p.y * p.y;
    first += radius2_ / 3 * Vec2{q.y - p.y, p.x - q.x};
    second += radius2_ / 8 * Square<2>{{{{odd, mixed}, {mixed, -odd}}}};
  }

  const double height_, radius2_;
  const bool with_moments_;
  AngleSum turn_, &skews_;
  Vec2 way_;
  double distance_ = 0;
  bool is_met_ = false;
};

Interior integrate_in_ball(const Cell& cell, Detail detail, double density, FacetMeans* means,
                           FacetSums* sums) {
  const double radius = std::sqrt(cell.ball.radius2);
  double cones = 0, solid_angle = 0, squares = 0;
  AngleSum skews;
  Vec3 first, flat;
  Square<3> stress;  // ∫ y nᵀ over the facets, with y measured from the centre
  for (int f = 0; f < count(cell.facets); ++f) {
    const Cell::Facet& facet = cell.facets[f];
    means[f].share = 0;
    if (!has_normal(facet.area, facet.width)) continue;
    const Vec3* const corners = &cell.corners[facet.first];
    const Section section(cell.ball, facet.area / norm(facet.area), corners[0]);
    DiscSums disc(section, detail != Detail::masses, skews);
    Vec2 last = section.flat(corners[facet.size - 1]);
    for (int k = 0; k < facet.size; ++k) {
      const Vec2 next = section.flat(corners[k]);
      disc.add_side(std::exchange(last, next), next);
    }
    solid_angle += section.height / std::max(radius, std::abs(section.height)) * disc.finish();
    if (!disc.has_area()) continue;
    const double height = section.height, area = disc.area, spread = disc.second.trace();
    means[f].share = std::min(area / norm(facet.area), 1.0), cones += height * area;
    if (detail == Detail::masses) continue;
    first += (spread - section.radius2 * area) / 2 * section.normal, flat += area * section.normal;
    squares += height * (square(height) * area + spread);
    stress.add(height * area * section.normal + section.along(disc.first), section.normal);
    sums[f].anchor = section.foot, sums[f].weight = area, sums[f].first = section.along(disc.first);
    sums[f].second.add(section.across, section.along(disc.second[0]));
    sums[f].second.add(section.up, section.along(disc.second[1]));
  }
  solid_angle -= skews.value();
  const double round = std::max(solid_angle, 0.0) * cell.ball.radius2,
               size = (cones + radius * round) / 3;
  Interior interior;
  interior.moments =
      density * Moments<3>{size, first, (squares + radius * cell.ball.radius2 * round) / 5}.shifted(
                    cell.ball.centre);
  interior.rounding =
      16 * epsilon * density * cell.ball.radius2 * (radius + max_norm(cell.ball.centre));
  interior.size = size;
  if (solid_angle < 64 * epsilon) return interior;
  FacetSums& boundary = interior.boundary;
  boundary.anchor = cell.ball.centre, boundary.weight = density * round;
  boundary.first = -density * radius * flat, boundary.second = -density * radius * stress;
  for (int k = 0; k < 3; ++k) boundary.second[k][k] += density * radius * size;
  return interior;
}

}  // namespace

std::optional<Interior> integrate_uniform(const Cell& cell, int from, Detail detail, double density,
                                          FacetMeans* means, FacetSums* sums) {
  const bool is_cut = !is_within(cell.shape, cell.ball);
  if (is_cut && cell.ball.radius2 * std::sqrt(cell.ball.radius2) > largest_ball * cell.volume)
    return {};
  for (int f = 0; f < count(cell.facets); ++f) means[f].density = density;
  return is_cut ? integrate_in_ball(cell, detail, density, means, sums)
                : integrate_polyhedron(cell, from, detail, density, sums);
}

}  // namespace sdot
