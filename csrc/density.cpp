// Builds the frame and the tables. The integrals that read them are in segments.cpp.
#include "density.h"

#include <stdexcept>

namespace sdot {
namespace {

// ∫ (u − origin)^power against the marginal density along an axis, in grid coordinates.
long double marginal_moment(const Axis& axis, const std::vector<long double>& marginal,
                            double origin, int power) {
  long double total = 0;
  for (int k = 0; k < axis.patches(); ++k) {
    const double from = std::max(axis.start() - k, 0.0);
    const double to = std::min(axis.start() + axis.pixels - k, 1.0);
    const long double left = marginal[axis.pixel_of(k)];
    const long double right = axis.bilinear ? marginal[axis.pixel_of(k + 1)] : left;
    for (const auto [at, weight] : gauss_rule) {
      const long double s = from + at * (to - from), u = (k - origin) + s;
      total += weight * (to - from) * (left + s * (right - left)) * (power == 1 ? u : u * u);
    }
  }
  return total;
}

}  // namespace

Density::Density(const double* pixels, int height, int width, Extent extent, bool bilinear,
                 std::array<bool, 2> periodic, Team& team)
    : axes_{{{width, bilinear, periodic[0]}, {height, bilinear, periodic[1]}}},
      corner_{extent.left, extent.top} {
  std::vector<long double> marginals[] = {std::vector<long double>(width),
                                          std::vector<long double>(height)};
  for (int row = 0; row < height; ++row) {
    long double row_sum = 0;
    for (int column = 0; column < width; ++column) {
      const double value = pixels[std::size_t(row) * width + column];
      marginals[0][column] += value;
      row_sum += value;
    }
    marginals[1][row] = row_sum;
  }
  const long double total = std::accumulate(marginals[1].begin(), marginals[1].end(), 0.0L);
  pixel_sum_ = static_cast<double>(total);
  if (!(pixel_sum_ > 0 && pixel_sum_ < infinity))
    throw std::invalid_argument("image must have a positive sum that fits in float64; rescale it");

  const Vec span{extent.right - extent.left, extent.bottom - extent.top};
  unit_ = max_norm(span);
  box_.periodic = periodic;
  long double second = 0;
  for (int k : {0, 1}) {
    const Axis& axis = axes_[k];
    signs_[k] = span[k] > 0 ? 1 : -1;
    box_.size[k] = std::abs(span[k]) / unit_;
    if (periodic[k]) box_.size[k] = snap(box_.size[k]);
    per_pixel_[k] = axis.pixels / box_.size[k];
    grid_origin_[k] = static_cast<double>(marginal_moment(axis, marginals[k], 0, 1) / total);
    box_.low[k] = (axis.start() - grid_origin_[k]) / per_pixel_[k];
    second += marginal_moment(axis, marginals[k], grid_origin_[k], 2) / square(per_pixel_[k]);
  }
  second_moment_ = static_cast<double>(second / total);
  fill_tables(pixels, team);
}

void Density::fill_tables(const double* pixels, Team& team) {
  const Axis &across = axes_[0], &down = axes_[1];
  const std::size_t stride = across.nodes();
  nodes_.reset(new Node[stride * down.nodes()]);
  moment_prefixes_.reset(new double[stride * down.nodes()]);
  const auto fill_row = [&](int row) {
    const double* source = pixels + std::size_t(down.pixel_of(row)) * across.pixels;
    Node* nodes = &nodes_[row * stride];
    double* moments = &moment_prefixes_[row * stride];
    for (int k = 0; k < across.nodes(); ++k)
      nodes[k].value = source[across.pixel_of(k)] / pixel_sum_;
    // ∫ ρ and ∫ x ρ over the first s of patch k
    const auto partial = [&](int k, double s) {
      const double a = nodes[k].value, b = across.bilinear ? nodes[k + 1].value - a : 0;
      const double mass = s * (a + b * s / 2);
      return Vec{mass, (k - grid_origin_.x) * mass + s * s * (a / 2 + b * s / 3)};
    };
    Vec prefix = -1 * partial(0, across.start());
    for (int k = 0; k < across.nodes(); ++k) {
      nodes[k].prefix = prefix.x;
      moments[k] = prefix.y;
      if (k < across.patches()) prefix += partial(k, 1);
    }
  };
  team.for_each(down.nodes(), fill_row, 1 + 65536 / across.nodes());
}

}  // namespace sdot
