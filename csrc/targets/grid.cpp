#include "targets/grid.h"

#include <stdexcept>
#include <string>

#include "base/quadrature.h"

namespace sdot {

std::vector<Vec2> Axis::moments(double origin) const {
  std::vector<Vec2> found(pixels);
  for (int k = 0; k < patches(); ++k) {
    const double from = std::max(start() - k, 0.0), to = std::min(start() + pixels - k, 1.0);
    for (const auto [at, weight] : gauss_3) {
      const double s = from + at * (to - from), u = (k - origin) + s, onward = linear ? s : 0;
      const Vec2 powers = weight * (to - from) * Vec2{u, u * u};
      found[pixel_of(k)] += (1 - onward) * powers;
      found[pixel_of(k + 1)] += onward * powers;
    }
  }
  return found;
}

Grid::Grid(const double* values, const std::array<Axis, 3>& shape, const char* name,
           ThreadPool& pool)
    : axes(shape) {
  const int width = axes[0].pixels, height = axes[1].pixels, rows = height * axes[2].pixels;
  std::vector<Vec3> of_rows(rows);  // the sum of each, and its moments over that
  // The first pass finds the mean, so that the second can take moments about it.
  for (int pass = 0; pass < 2; ++pass) {
    const std::vector<Vec2> along[] = {axes[0].moments(origin.x), axes[1].moments(origin.y),
                                       axes[2].moments(origin.z)};
    const auto sum_row = [&](int row) {
      const double* const in_row = values + std::size_t(row) * width;
      Sum sum{of_rows[row].x}, second;
      for (int x = 0; x < width && pass == 0; ++x) sum += in_row[x];
      const double scale = 1 / std::max<double>(sum, tiny),
                   scaled = std::max(scale * sum, square(tiny));
      double first = 0;
      for (int x = 0; x < width; ++x) {
        first += scale * in_row[x] * along[0][x].x;
        if (pass == 1) second += scale * in_row[x] * along[0][x].y;
      }
      of_rows[row] = {sum, first / scaled, second / scaled};
    };
    pool.for_each(rows, sum_row, rows_per_task(width));
    Sum all, means[3], products[3][3];
    for (const Vec3 row : of_rows) all += row.x;
    if (total = all; !(total > 0 && total < infinity))
      throw std::invalid_argument(std::string(name) +
                                  " must have a positive sum that fits in float64; rescale it");
    for (int row = 0; row < rows; ++row) {
      const auto [sum, first, second] = of_rows[row];
      const Vec2 own[] = {{first, second}, along[1][row % height], along[2][row / height]};
      for (int k = 0; k < 3; ++k) {
        means[k] += sum / total * own[k].x;
        for (int l = 0; l < 3; ++l)
          products[k][l] += sum / total * (k == l ? own[k].y : own[k].x * own[l].x);
      }
    }
    if (pass == 0) origin = {means[0], means[1], means[2]};
    for (int k = 0; k < 3; ++k) covariance[k] = {products[k][0], products[k][1], products[k][2]};
  }
  fill_tables(values, pool);
}

Grid::Grid(const Grid& fine, const std::array<Axis, 3>& shape, ThreadPool& pool) : axes(shape) {
  Vec3 ratios;
  for (int k = 0; k < 3; ++k) {
    ratios[k] = 1.0 * fine.axes[k].pixels / axes[k].pixels;
    origin[k] = axes[k].start() + (fine.origin[k] - fine.axes[k].start()) / ratios[k];
  }
  // Calls visit(node, share of it) for the fine pixels that overlap a coarse one.
  const auto overlapping = [&](int k, int coarse, auto visit) {
    const double from = coarse * ratios[k],
                 to = std::min(from + ratios[k], 1.0 * fine.axes[k].pixels);
    for (int v = static_cast<int>(from); v < to; ++v)
      visit(v + fine.axes[k].linear, std::min(to, v + 1.0) - std::max(from, 1.0 * v));
  };
  const int width = axes[0].pixels, height = axes[1].pixels;
  Values values(std::size_t(width) * height * axes[2].pixels);
  const auto merge_row = [&](int row) {
    Values merged(fine.stride);
    overlapping(2, row / height, [&](int z, double deep) {
      overlapping(1, row % height, [&](int y, double down) {
        const double* const from = &fine.sums[fine.row_of(y, z)];
        for (int x = 0; x < count(merged); ++x) merged[x] += deep * down * from[x];
      });
    });
    double* const out = &values[std::size_t(row) * width];
    for (int k = 0; k < width; ++k)
      overlapping(0, k,
                  [&](int x, double share) { out[k] += share * (merged[x + 1] - merged[x]); });
  };
  pool.for_each(height * axes[2].pixels, merge_row, rows_per_task(4 * fine.axes[0].pixels));
  total = std::accumulate(values.begin(), values.end(), 0.0);
  fill_tables(values.data(), pool);
}

Values Grid::square_prefixes() const {
  Values found(sums.size());
  for (std::size_t row = 0; row + stride + 2 <= sums.size(); row += stride) {
    const auto partial = [&](int k, double s) {
      const double* const at = &sums[row + k];
      const double a = at[1] - at[0], b = axes[0].linear ? s * (at[2] - at[1] - a) : 0,
                   left = k - origin.x;
      return s *
             (left * (left * (a + b / 2) + s * (a + 2.0 / 3 * b)) + s * s * (1.0 / 3 * a + b / 4));
    };
    double sum = -partial(0, axes[0].start());
    for (int k = 0; k < axes[0].patches(); sum += partial(k++, 1)) found[row + k] = sum;
  }
  return found;
}

void Grid::fill_tables(const double* values, ThreadPool& pool) {
  const Axis &across = axes[0], &down = axes[1], &deep = axes[2];
  const int rows = down.nodes() * deep.nodes();
  stride = across.nodes() + 1;
  for (Buffer<double>* table : {&sums, &moments}) {
    table->resize(stride * rows + 2);  // an image's walk reads four entries at a time
    std::fill(table->end() - 2, table->end(), 0.0);
  }
  Values squares(rows);
  const auto fill_row = [&](int row) {
    const std::size_t source = std::size_t(deep.pixel_of(row / down.nodes())) * down.pixels +
                               down.pixel_of(row % down.nodes());
    const auto node = [&](int k) {
      return values[source * across.pixels + across.pixel_of(k)] / total;
    };
    // ∫ ρ and ∫ u ρ over the first s of patch k, whose nodes are a and next
    const auto partial = [&](int k, double a, double next, double s) {
      const double b = across.linear ? next - a : 0, mass = s * (a + b * s / 2);
      return Vec2{mass, (k - origin.x) * mass + s * s * (a / 2 + 1.0 / 3 * b * s)};
    };
    double value = node(0);
    const Vec2 outside = partial(0, value, node(1), across.start());
    double sum = -outside.x - across.start() * value, moment = -outside.y, squared = 0;
    for (int k = 0; k <= across.nodes(); ++k) {
      sums[row * stride + k] = sum, moments[row * stride + k] = moment;
      const double next = node(k + 1);
      sum += value, squared += square(value), moment += partial(k, value, next, 1).y;
      value = next;
    }
    squares[row] = squared;
  };
  pool.for_each(rows, fill_row, rows_per_task(across.nodes()));
  elements = 1 / std::accumulate(squares.begin(), squares.end(), 0.0);
}

}  // namespace sdot
