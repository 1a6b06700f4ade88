// Builds the frame and the tables. The integrals that read them are in segments.h.
#include "targets/image/density.h"

#include <stdexcept>

namespace sdot {
namespace {

// ∫ (u − origin)^power against the marginal density along an axis, in grid coordinates.
double marginal_moment(const Axis& axis, const std::vector<Sum>& marginal, double origin,
                       int power) {
  const std::vector<Vec2> moments = axis.moments(origin);
  Sum total;
  for (int k = 0; k < axis.pixels; ++k) total += marginal[k] * moments[k][power - 1];
  return total;
}

}  // namespace

Density::Density(const double* pixels, int height, int width, Extent extent, bool bilinear,
                 std::array<bool, 2> periodic, Team& team)
    : axes_{{{width, bilinear, periodic[0]}, {height, bilinear, periodic[1]}}} {
  dimension = 2;
  parameters = std::size_t(height) * width;
  frame.corner = {extent.left, extent.top};
  std::vector<Sum> marginals[] = {std::vector<Sum>(width), std::vector<Sum>(height)};
  for (int row = 0; row < height; ++row) {
    Sum row_sum;
    for (int column = 0; column < width; ++column) {
      const double value = pixels[std::size_t(row) * width + column];
      marginals[0][column] += value;
      row_sum += value;
    }
    marginals[1][row] = row_sum;
  }
  Sum total;
  for (const double row_sum : marginals[1]) total += row_sum;
  pixel_sum_ = total;
  if (!(pixel_sum_ > 0 && pixel_sum_ < infinity))
    throw std::invalid_argument("image must have a positive sum that fits in float64; rescale it");

  for (auto& marginal : marginals)
    for (Sum& share : marginal) share = {share / total};

  const Vec2 span{extent.right - extent.left, extent.bottom - extent.top};
  Box2& box = frame.box;
  frame.unit = max_norm(span);
  box.periodic = periodic;
  takes_balls = !box.wraps();
  double second = 0;
  for (int k : {0, 1}) {
    const Axis& axis = axes_[k];
    frame.flipped[k] = span[k] < 0;
    box.size[k] = std::abs(span[k]) / frame.unit;
    if (periodic[k]) box.size[k] = snap(box.size[k]);
    tables_.per_pixel[k] = axis.pixels / box.size[k];
    tables_.origin[k] = marginal_moment(axis, marginals[k], 0, 1);
    box.low[k] = (axis.start() - tables_.origin[k]) / tables_.per_pixel[k];
    second +=
        marginal_moment(axis, marginals[k], tables_.origin[k], 2) / square(tables_.per_pixel[k]);
  }
  second_moment = second;
  fill_tables(pixels, team);
}

Density::Density(const Density& fine, int shrink, Team& team) : Target<2>(fine), axes_(fine.axes_) {
  for (int k : {0, 1}) {
    axes_[k].pixels = block_count(axes_[k].pixels, shrink);
    tables_.per_pixel[k] = axes_[k].pixels / box().size[k];
    tables_.origin[k] = axes_[k].start() - box().low[k] * tables_.per_pixel[k];
  }
  // The first fine node of each coarse pixel.
  const auto starts = [&](int k) {
    std::vector<int> found(axes_[k].pixels + 1);
    for (int p = 0; p < count(found); ++p)
      found[p] =
          static_cast<int>(1LL * p * fine.axes_[k].pixels / axes_[k].pixels) + axes_[k].linear;
    return found;
  };
  const std::vector<int> columns = starts(0), rows = starts(1);
  const int width = axes_[0].pixels;
  Values pixels(std::size_t(width) * axes_[1].pixels);
  team.for_each(
      axes_[1].pixels,
      [&](int row) {
        double* const out = &pixels[std::size_t(row) * width];
        for (int node = rows[row]; node < rows[row + 1]; ++node) {
          const double* const sums = &fine.sums_[node * fine.tables_.stride];
          for (int k = 0; k < width; ++k) out[k] += sums[columns[k + 1]] - sums[columns[k]];
        }
      },
      1 + 4096 / width);
  Sum total;
  double squares = 0;
  for (const double pixel : pixels) total += pixel, squares += square(pixel);
  pixel_sum_ = total, lit_pixels_ = 1 / squares;
  fill_tables(pixels.data(), team);
}

const Density& Density::enough_for(int sites, Team& team) const {
  constexpr int shrink = 4;
  const double needed = 24.0 * sites;
  if (1.0 * (axes_[0].pixels / shrink) * (axes_[1].pixels / shrink) < needed) return *this;
  if (std::lock_guard lock(coarsening_); !coarser_)
    coarser_.reset(new Density(*this, shrink, team));
  return coarser_->lit_pixels_ < needed ? *this : coarser_->enough_for(sites, team);
}

void Density::fill_tables(const double* pixels, Team& team) {
  const Axis &across = axes_[0], &down = axes_[1];
  const std::size_t stride = across.nodes() + 1;
  for (Buffer<double>* table : {&sums_, &moment_prefixes_}) {
    table->resize(stride * down.nodes() + 2);  // the walk reads four entries at a time
    std::fill(table->end() - 2, table->end(), 0.0);
  }
  tables_.sums = sums_.data(), tables_.moment_prefixes = moment_prefixes_.data();
  tables_.stride = stride, tables_.columns = across.patches(), tables_.rows = down.patches();
  tables_.bilinear = across.linear;
  const auto fill_row = [&](int row) {
    const double* source = pixels + std::size_t(down.pixel_of(row)) * across.pixels;
    const auto node = [&](int k) { return source[across.pixel_of(k)] / pixel_sum_; };
    // ∫ ρ and ∫ x ρ over the first s of patch k, whose nodes are a and next
    const auto partial = [&](int k, double a, double next, double s) {
      const double b = across.linear ? next - a : 0, mass = s * (a + b * s / 2);
      return Vec2{mass, (k - tables_.origin.x) * mass + s * s * (a / 2 + 1.0 / 3 * b * s)};
    };
    double value = node(0);
    const Vec2 outside = partial(0, value, node(1), across.start());
    double sum = -outside.x - across.start() * value, moment = -outside.y;
    for (std::size_t k = 0; k < stride; ++k) {
      sums_[row * stride + k] = sum;
      moment_prefixes_[row * stride + k] = moment;
      const double next = node(static_cast<int>(k) + 1);
      sum += value;
      moment += partial(static_cast<int>(k), value, next, 1).y;
      value = next;
    }
  };
  team.for_each(down.nodes(), fill_row, 1 + 65536 / across.nodes());
}

const double* Density::square_prefixes() const {
  std::call_once(squared_, [&] {
    square_prefixes_.resize(sums_.size());
    for (std::size_t row = 0; row + tables_.stride <= sums_.size(); row += tables_.stride) {
      const auto partial = [&](int k, double s) {
        const double* const sums = &sums_[row + k];
        const double a = sums[1] - sums[0], b = tables_.bilinear ? s * (sums[2] - sums[1] - a) : 0,
                     left = k - tables_.origin.x;
        return s * (left * (left * (a + b / 2) + s * (a + 2.0 / 3 * b)) +
                    s * s * (1.0 / 3 * a + b / 4));
      };
      double sum = -partial(0, axes_[0].start());
      for (int k = 0; k < tables_.columns; sum += partial(k++, 1)) square_prefixes_[row + k] = sum;
    }
  });
  return square_prefixes_.data();
}

}  // namespace sdot
