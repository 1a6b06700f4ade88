// Integrals of a quadratic function over one cell, pixel by pixel. That costs all the pixels in the
// cell, where the prefix sums of segments.h cost only those on its outline.
#pragma once

#include "diagrams/disc.h"
#include "diagrams/power_diagram.h"
#include "targets/image/image.h"

namespace sdot {

// The bilinear basis functions of a patch, in the order of `Image::pixel_at`.
inline std::array<double, 4> hats_at(Vec2 u) {
  return {(1 - u.x) * (1 - u.y), u.x * (1 - u.y), (1 - u.x) * u.y, u.x * u.y};
}

// For one cell after another. Each thread has its own.
class PatchIntegrator {
 public:
  PatchIntegrator(const Image& image, const PowerDiagram& diagram, bool balls, ThreadPool& pool)
      : image_(image), diagram_(diagram), balls_(balls), pool_(pool) {}

  // Calls visit(row, column, integrals against the hats) for the patches of cell k, in the rows
  // that it `wants`. The function takes grid coordinates, in which a patch has an area of one.
  template <class Function, class Wants, class Visit>
  void integrate(int k, Function function, Wants wants, Visit visit) {
    Polygon cell = diagram_.cell(k);
    const Site2& site = diagram_.site(k);
    const double radius = balls_ ? std::sqrt(std::max(site.weight.high, 0.0)) : infinity;
    const double patch_radius = norm(image_.from_grid({1, 1}) - image_.from_grid({})) / 2;
    for (const Vec2 way : {Vec2{1, 0}, Vec2{0, 1}, Vec2{-1, 0}, Vec2{0, -1}})
      if (balls_)
        clip(cell, way, dot(way, site.position) + 2 * radius, scratch_), cell.swap(scratch_);
    for (Vec2& corner : cell) corner = image_.to_grid(corner);
    const auto [first_row, end_row] = patches_under(cell, 1);
    for (int row = first_row; row < end_row; ++row) {
      if (!wants(row)) continue;
      pool_.check();
      clip_to_strip(cell, 1, row, strip_);
      const auto [first_column, end_column] = patches_under(strip_, 0);
      for (int column = first_column; column < end_column; ++column) {
        const Vec2 corner{1.0 * column, 1.0 * row};
        const double beyond =
            balls_ ? norm(image_.from_grid(corner + Vec2{0.5, 0.5}) - site.position) - radius
                   : -infinity;
        if (beyond > patch_radius) continue;
        if (beyond < -patch_radius && covers_patch(cell, corner)) {
          visit(row, column, integrate_patch(corner, function));
          continue;
        }
        clip_to_strip(strip_, 0, column, piece_);
        if (piece_.empty()) continue;
        const Site2 whole_plane{image_.from_grid(piece_[0]), {infinity}};
        visit(row, column,
              integrate_piece(beyond < -patch_radius ? whole_plane : site, corner, function));
      }
    }
  }

 private:
  template <class Value>
  static void add_sample(std::array<Value, 4>& sums, Vec2 u, const Value& value) {
    const auto hats = hats_at(u);
    for (int c = 0; c < 4; ++c) sums[c] += hats[c] * value;
  }

  // The part of `piece_` in a disc, by Gauss rules along rays from one of its corners to its
  // outline.
  template <class Function>
  auto integrate_piece(const Site2& disc, Vec2 corner, Function function) {
    std::array<decltype(function(corner)), 4> sums{};
    const Vec2 rate = image_.per_pixel(), start = piece_[0];
    for (Vec2& p : piece_) p = image_.from_grid(p) - disc.position;
    const auto ray = [&](Vec2 end, Vec2 step) {
      const Vec2 way = end - piece_[0], u{way.x * rate.x, way.y * rate.y};
      for (const auto [at, weight] : gauss_3)
        add_sample(sums, (start - corner) + at * u,
                   rate.x * rate.y * cross(way, step) * at * weight * function(start + at * u));
    };
    const auto chord = [&](int, Vec2 from, Vec2 to) {
      for (const auto [at, weight] : gauss_3) ray(from + at * (to - from), weight * (to - from));
    };
    for_outline(piece_.data(), count(piece_), disc.weight.high, chord, [&](Vec2 from, Vec2 to) {
      for_arc_points(from, to, [&](Vec2 p, double angle) { ray(p, angle * Vec2{-p.y, p.x}); });
    });
    return sums;
  }

  template <class Function>
  static auto integrate_patch(Vec2 corner, Function function) {
    std::array<decltype(function(corner)), 4> sums{};
    for (const auto x : gauss_2)
      for (const auto y : gauss_2)
        add_sample(sums, {x.at, y.at}, x.weight * y.weight * function(corner + Vec2{x.at, y.at}));
    return sums;
  }

  // The range of whole numbers that a polygon's coordinate passes through.
  static std::pair<int, int> patches_under(const Polygon& polygon, int axis) {
    double low = infinity, high = -infinity;
    for (const Vec2 p : polygon) low = std::min(low, p[axis]), high = std::max(high, p[axis]);
    if (polygon.empty()) return {0, 0};
    return {static_cast<int>(std::floor(low)), static_cast<int>(std::ceil(high))};
  }

  void clip_to_strip(const Polygon& polygon, int axis, int strip, Polygon& kept) {
    Vec2 normal;
    normal[axis] = 1;
    clip(polygon, normal, strip + 1, scratch_);
    clip(scratch_, -1 * normal, -strip, kept);
  }

  static bool covers_patch(const Polygon& polygon, Vec2 corner) {
    for (int k = 0, previous = count(polygon) - 1; k < count(polygon); previous = k++) {
      const Vec2 side = polygon[k] - polygon[previous];
      if (cross(side, corner + Vec2{side.y > 0 ? 1.0 : 0.0, side.x < 0 ? 1.0 : 0.0} -
                          polygon[previous]) < 0)
        return false;
    }
    return count(polygon) > 2 && cross(polygon[1] - polygon[0], polygon[2] - polygon[0]) > 0;
  }

  const Image& image_;
  const PowerDiagram& diagram_;
  const bool balls_;
  ThreadPool& pool_;
  Polygon strip_, piece_, scratch_;
};

}  // namespace sdot
