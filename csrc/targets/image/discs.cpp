// As in segments.h, a region holds ∮ F dy. Arcs are cut where they cross the lines of the grid.
// A disc on a periodic image goes over each copy of the box that it reaches, as over a plain image.
#include "targets/image/discs.h"

#include <optional>

#include "base/simd.h"
#include "targets/image/crossings.h"

namespace sdot {

// Places are measured from the site.
template <bool with_moments, class Lanes>
class DiscIntegrator::Walk {
 public:
  Walk(const Image& image, const Site2& site)
      : image_(image),
        tables_(image.tables()),
        squares_(with_moments ? image.square_prefixes() : nullptr),
        origin_(image.to_grid(site.position)),
        rate_(image.per_pixel()),
        radius2_(site.weight.high) {}

  void arc(Vec2 from, Vec2 to) {
    cut_arc(image_, origin_, false, radius2_, from, to, [&](int column, int row, Vec2 a, Vec2 b) {
      if (!has_prefix(column, row)) return;
      const Arc arc(a, b);
      if (with_moments && !anchor) anchor = a;
      for (int k = 0; k < 8; k += Lanes::width) {
        const auto [x, y, angle] = arc.at(Lanes::load(&arc_nodes[k]), Lanes::load(&arc_weights[k]));
        const Lanes on_arc = add_flux(column, row, x, y, angle * x) * angle;
        boundary[0] += on_arc;
        if constexpr (with_moments) {
          const Lanes u = x - anchor->x, v = y - anchor->y, with_u = on_arc * u,
                      with_v = on_arc * v;
          boundary[1] += with_u, boundary[2] += with_v;
          boundary[3] += with_u * u, boundary[4] += with_u * v, boundary[5] += with_v * v;
        }
      }
      largest_prefix = std::max(largest_prefix, prefix_through(column, row));
    });
  }

  void chord(Vec2 from, Vec2 to) {
    cut_chord(image_, origin_, false, from, to, [&](int column, int row, Vec2 a, Vec2 b) {
      if (!has_prefix(column, row)) return;
      const Vec2 middle = (a + b) / 2, half = (b - a) / 2;
      for (int k = 0; k < 8; k += Lanes::width) {
        const Lanes t = Lanes::load(&arc_nodes[k]);
        add_flux(column, row, t * half.x + middle.x, t * half.y + middle.y,
                 Lanes::load(&arc_weights[k]) * half.y);
      }
    });
  }

  // Returns the moments so far, and starts anew with the origin of places there.
  Moments<2> restart(Vec2 origin = {}) {
    const Moments<2> sums{mass.sum(), {first_x.sum(), first_y.sum()}, second.sum()};
    mass = first_x = first_y = second = Lanes(), origin_ = image_.to_grid(origin);
    return rate_.y * sums;
  }

  // All but the boundary are still to be multiplied by the rows in a unit of length.
  Lanes mass, area, first_x, first_y, second;
  std::array<Lanes, 6> boundary;  // moments of ρ dθ about the anchor, with ρ per pixel
  std::optional<Vec2> anchor;
  double largest_prefix = 0;  // along the arcs

 private:
  // To the right of the box there is no density, but F keeps its value.
  bool has_prefix(int column, int row) const {
    return column >= 0 && row >= 0 && row < tables_.rows;
  }

  // The largest prefix sum that has a part in F over a patch.
  double prefix_through(int column, int row) const {
    const double* const above = tables_.sums + row * tables_.stride +
                                std::min(column + 1, tables_.columns) + tables_.bilinear;
    return std::max(*above, above[tables_.bilinear * tables_.stride]);
  }

  // Returns the density at the points.
  Lanes add_flux(int column, int row, const Lanes& x, const Lanes& y, const Lanes& dy) {
    const bool beyond = column == tables_.columns;
    column -= beyond;
    const double ramp = tables_.bilinear ? 0.5 : 0;
    const Lanes u = x * (beyond ? 0 : rate_.x) + (beyond ? 1 - ramp : origin_.x - column),
                v = y * rate_.y + (origin_.y - row);
    const std::size_t above = row * tables_.stride + column,
                      below = above + tables_.bilinear * tables_.stride;
    const auto between = [&](auto of) { return v * (of(below) - of(above)) + of(above); };
    const double* const sums = tables_.sums;
    const auto value = [&](std::size_t node) { return sums[node + 1] - sums[node]; };
    const Lanes level = between(value),
                climb = u * between([&](std::size_t node) {
                          return value(node + tables_.bilinear) - value(node);
                        });
    const Lanes within = u * (level + climb * 0.5);
    const Lanes in_row =
        dy * (between([&](std::size_t node) { return sums[node] + ramp * value(node); }) + within);
    mass += in_row;
    if constexpr (with_moments) {
      const double left = column - tables_.origin.x;
      const Lanes once = u * u * (level * 0.5 + climb * (1.0 / 3)),
                  twice = u * u * u * (level * (1.0 / 3) + climb * 0.25);
      const Lanes height = (v + (row - tables_.origin.y)) * (1 / rate_.y);
      first_x += dy *
                 (between([&](std::size_t node) { return tables_.moment_prefixes[node]; }) +
                  within * left + once) *
                 (1 / rate_.x);
      first_y += in_row * height;
      second += dy *
                    (between([&](std::size_t node) { return squares_[node]; }) +
                     (within * left + once * 2.0) * left + twice) *
                    (1 / square(rate_.x)) +
                in_row * height * height;
    } else {
      area += dy * (u + (column - ramp));
    }
    return (level + climb) * (beyond ? 0.0 : 1.0);
  }

  const Image& image_;
  const Tables& tables_;
  const double* const squares_;
  Vec2 origin_;
  const Vec2 rate_;
  const double radius2_;
};

namespace {

// Chords and arcs meet to within rounding, and the radius follows one double of the weight.
double rounding_of_arcs(const Site2& site, double prefix, double boundary) {
  return 8 * epsilon * (1 + max_norm(site.position)) *
         (prefix + boundary * std::sqrt(std::max(site.weight.high, 0.0)));
}

double rounding_of_chord(const Site2& site, double flux, double line_mass) {
  return 8 * epsilon * (std::abs(flux) + (1 + max_norm(site.position)) * line_mass);
}

}  // namespace

void DiscIntegrator::centre(const Polygon& cell, const Site2& site) {
  corners_.resize(cell.size());
  for (int k = 0; k < count(cell); ++k) corners_[k] = cell[k] - site.position;
  chords_.clear(), sides_.clear(), shifts_.assign(1, {});
  const Box2& box = image_.box();
  const double radius = std::sqrt(std::max(site.weight.high, 0.0));
  for (int k = 0; k < 4; ++k) {
    const int axis = k / 2, side = k % 2 ? 1 : -1;
    const double gap = side * ((k % 2 ? box.high() : box.low) - site.position)[axis];
    const auto is_beyond = [&](Vec2 corner) { return side * corner[axis] > gap; };
    if (!box.periodic[axis] || radius <= gap ||
        std::none_of(corners_.begin(), corners_.end(), is_beyond))
      continue;
    for (int known = count(shifts_), s = 0; s < known; ++s)
      if (shifts_[s][axis] == 0)
        shifts_.emplace_back(Vec2(shifts_[s]))[axis] = side * box.size[axis];
  }
}

void DiscIntegrator::add_chord(int side, Vec2 from, Vec2 to) {
  chords_.add(from, to), sides_.push_back(side);
}

DiscMass DiscIntegrator::measure(const Polygon& cell, const Site2& site) {
  centre(cell, site);
  side_masses.assign(cell.size(), {});
  DiscMass found;
  // The chords' own terms are quicker, but are those of a plain image only.
  const bool wraps = image_.box().wraps();
  vectorised([&](auto lanes) {
    Walk<false, decltype(lanes)> walk(image_, site);
    for (const Vec2 shift : shifts_) {
      const auto chord = [&](int k, Vec2 from, Vec2 to) {
        if (shift == Vec2{}) add_chord(k, site.position + from, site.position + to);
        if (wraps) walk.chord(from, to);
      };
      found.mass += walk.restart(site.position - shift).mass;
      for_outline(corners_.data(), count(corners_), site.weight.high, chord,
                  [&](Vec2 a, Vec2 b) { walk.arc(a, b); });
    }
    const Vec2 rate = image_.per_pixel();
    found.mass += walk.restart().mass, found.area += walk.area.sum() / rate.x;
    found.boundary = std::max(rate.x * rate.y * walk.boundary[0].sum() / 2, 0.0);
    found.rounding += rounding_of_arcs(site, rate.y * walk.largest_prefix, found.boundary);
  });
  chords_.for_masses([&](int k, const SegmentMass& side) {
    side_masses[sides_[k]] = side;
    if (!wraps) found.mass += side.flux, found.area += side.area;
    found.rounding += rounding_of_chord(site, side.flux, side.line_mass);
  });
  return found;
}

Moments<2> DiscIntegrator::integrate(const Polygon& cell, const Site2& site) {
  centre(cell, site);
  side_moments.assign(cell.size(), {});
  double rounding = 0;
  const Moments<2> held = vectorised([&](auto lanes) {
    // Measured from a distant site, the chords would lose digits that `measure` keeps.
    Walk<true, decltype(lanes)> walk(image_, site), along_chords(image_, {});
    Moments<2> sum;
    for (const Vec2 shift : shifts_) {
      const Vec2 centre = site.position - shift;
      const auto chord = [&](int k, Vec2 from, Vec2 to) {
        if (shift == Vec2{}) add_chord(k, centre + from, centre + to);
        along_chords.chord(centre + from, centre + to);
      };
      walk.restart(centre);
      for_outline(corners_.data(), count(corners_), site.weight.high, chord,
                  [&](Vec2 a, Vec2 b) { walk.arc(a, b); });
      sum += (walk.restart() += along_chords.restart()).shifted(shift);
    }
    const Vec2 rate = image_.per_pixel();
    boundary = {};
    if (const double total = walk.boundary[0].sum(); total > 0) {
      const Vec2 mean = Vec2{walk.boundary[1].sum(), walk.boundary[2].sum()} / total;
      const double xx = walk.boundary[3].sum() / total - mean.x * mean.x,
                   xy = walk.boundary[4].sum() / total - mean.x * mean.y,
                   yy = walk.boundary[5].sum() / total - mean.y * mean.y;
      const double angle = std::atan2(2 * xy, xx - yy) / 2,
                   gap = std::sqrt(square(xx - yy) + square(2 * xy));
      const Vec2 major{std::cos(angle), std::sin(angle)};
      boundary.centroid = site.position + (*walk.anchor + mean);
      boundary.jacobian = rate.x * rate.y * total / 4;
      for (int k : {0, 1})
        boundary_spreads[k] = std::sqrt(std::max(xx + yy + (k ? -gap : gap), 0.0)) *
                              (k ? Vec2{-major.y, major.x} : major);
    }
    rounding += rounding_of_arcs(site, rate.y * walk.largest_prefix, 0);
    return sum;
  });
  chords_.for_moments([&](int k, const SegmentMoments& side) {
    side_moments[sides_[k]] = side;
    rounding += rounding_of_chord(site, side.flux.mass, side.line_mass);
  });
  return held.mass > rounding ? held : Moments<2>{};
}

}  // namespace sdot
