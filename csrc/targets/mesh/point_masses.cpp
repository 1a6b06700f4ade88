// A mesh as point masses, for the smoothed problem.
#include "targets/mesh/simplices.h"

namespace sdot {
namespace {

// In widths of a part: the longest face that is not divided, and the spacing within one that is.
constexpr double longest_whole = 2, lattice_spacing = 1.3;
constexpr double least_mass = 1e-20;  // so that products with it stay within single precision
constexpr int most_rows = 1 << 12;

int parts_of(double length, double spacing) {
  return 1 + int(std::min<double>(length / spacing, most_rows));
}

// Collects point masses, and merges those that follow each other closely, as most faces do.
struct Collector {
  void add(Vec3 x, double mass) {
    if (run.mass + mass > most_mass || norm2(x - start) > square(reach)) flush(), start = x;
    run += {mass, mass * x};
  }
  void flush() {
    if (run.mass > least_mass) parts.push_back(PointMass::of((1 / run.mass) * run.first, run.mass));
    run = {};
  }

  double reach, most_mass;
  std::vector<PointMass>& parts;
  Vec3 start{};
  Moments<3> run{};
};

// In rows across the side from corner 0 to corner 1, which is the longest. So a sliver needs only
// one in each row. A segment has its third corner on that side.
void spread(const std::array<Vec3, 3>& corners, Vec3 values, double mass, double height,
            double spacing, Collector& collector) {
  const Vec3 side = corners[1] - corners[0];
  const double peak = std::clamp(dot(corners[2] - corners[0], side) / norm2(side), 1e-9, 1 - 1e-9);
  const int rows = parts_of(norm(side), spacing);
  const Vec3 up = corners[2] - corners[0] - peak * side;
  const double step = 1.0 / rows, rise = 1 / peak, fall = 1 / (1 - peak);
  const double along_side = values.y - values.x, upwards = values.z - values.x - peak * along_side;
  const auto top_at = [&](double along) {
    return height ? std::min(along * rise, (1 - along) * fall) : 1;
  };
  double total = 0;
  for (int row = 0; row < rows; ++row) {
    const double along = (row + 0.5) * step, top = top_at(along);
    total += top * (values.x + along * along_side + (height ? top / 2 * upwards : 0));
  }
  const double per_weight = mass / total;
  for (int row = 0; row < rows; ++row) {
    const double along = (row + 0.5) * step, top = top_at(along);
    const int columns = parts_of(top * height, spacing);
    const double width = top / columns;
    for (int column = 0; column < columns; ++column) {
      const double across = height ? (column + 0.5) * width : 0;
      collector.add(corners[0] + along * side + across * up,
                    per_weight * width * (values.x + along * along_side + across * upwards));
    }
  }
}

}  // namespace

std::vector<PointMass> Simplices::point_masses(int parts, ThreadPool& pool) const {
  const int corners = data.corners;
  const double most_mass = 1.0 / parts;
  const auto width = [&](double size) { return corners == 2 ? size : std::sqrt(size); };
  const double usual = width(most_mass / concentration), per_value = 1 / (corners * total_mass);
  std::vector<std::vector<PointMass>> found(block_count(data.size()));
  pool.for_ranges(data.size(), block_size, [&](int begin, int end) {
    Collector collector{usual, most_mass, found[begin / block_size]};
    for (int f = begin; f < end; ++f) {
      if (sizes[f] == 0) continue;
      const int third = corners == 2 ? 0 : 2;
      const std::array<Vec3, 3> at{place(f, 0), place(f, 1), place(f, third)};
      const Vec3 values{data.value(f, 0), data.value(f, 1), data.value(f, third)};
      const double mass = sizes[f] * (values.x + values.y + (third ? values.z : 0)) * per_value;
      if (!(mass > 0)) continue;
      const auto [a, longest] = longest_edge(at, corners);
      if (mass <= most_mass && longest <= square(longest_whole * usual)) {
        collector.add(third ? (1.0 / 3) * (at[0] + at[1] + at[2]) : 0.5 * (at[0] + at[1]), mass);
        continue;
      }
      const int b = (a + 1) % 3, c = (a + 2) % 3;
      const double spacing = width(sizes[f] * most_mass / mass);
      spread({at[a], at[b], at[c]}, Vec3{values[a], values[b], values[c]} / max_norm(values), mass,
             corners == 2 ? 0 : 2 * sizes[f] / std::sqrt(longest), lattice_spacing * spacing,
             collector);
    }
    collector.flush();
  });
  return joined<std::vector<PointMass>>(found, pool);
}

}  // namespace sdot
