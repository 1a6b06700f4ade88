#include "targets/volume/voxels.h"

namespace sdot {
namespace {

constexpr double voxels_per_cell = 40;  // more than so many are blurred

// Over the second and third coordinate of a patch.
struct Bilinear {
  Bilinear(double at_00, double at_10, double at_01, double at_11)
      : level(at_00),
        with_t(at_10 - at_00),
        with_r(at_01 - at_00),
        with_both(at_11 - at_10 - with_r) {}
  template <class Eight>
  Eight operator()(const Eight& t, const Eight& r) const {
    return (t * with_t + level) + r * (t * with_both + with_r);
  }

  double level, with_t, with_r, with_both;
};

}  // namespace

Voxels::Voxels(const double* values, double total, const std::array<Axis, 3>& axes,
               const Parallelepiped& space, double unit, Team& team)
    : axes_(axes), total_(total), unit_(unit), stride_(axes[0].nodes() + 1) {
  hull = space;
  for (int k = 0; k < 3; ++k)
    patches_[k] = axes[k].patches(), steps_[k] = hull.edges[k] / axes[k].pixels;
  const std::array<Vec3, 3> inverse = inverse_of(steps_);
  for (int k = 0; k < 3; ++k) {
    rates_[k] = {inverse[0][k], inverse[1][k], inverse[2][k], 0};
    origin_.set(k, axes[k].start() - dot(inverse[k], hull.corner));
  }
  voxel_volume_ = std::abs(dot(steps_[0], cross(steps_[1], steps_[2])));
  along = steps_[0] / voxel_volume_;

  const auto &across = axes[0], &down = axes[1], &deep = axes[2];
  const int rows = down.nodes() * deep.nodes();
  sums_.resize(rows * stride_), moments_.resize(rows * stride_);
  Values squares(rows);
  const auto fill_row = [&](int row) {
    const std::size_t source_row = std::size_t(deep.pixel_of(row / down.nodes())) * down.pixels +
                                   down.pixel_of(row % down.nodes());
    const auto node = [&](int k) {
      return values[source_row * across.pixels + across.pixel_of(k)] / total;
    };
    double sum = 0, moment = 0, value = node(0), squared = 0;
    for (int k = 0; k <= across.nodes(); ++k) {
      sums_[row * stride_ + k] = sum, moments_[row * stride_ + k] = moment;
      const double next = node(k + 1), rise = across.linear ? next - value : 0;
      moment += (k - origin_[0]) * (value + rise / 2) + (value / 2 + rise * (1.0 / 3));
      sum += value, squared += square(value), value = next;
    }
    squares[row] = squared;
  };
  team.for_each(rows, fill_row, 1 + 65536 / across.nodes());
  occupied_ = 1 / std::accumulate(squares.begin(), squares.end(), 0.0);
}

template <bool with_moments, class Eight>
void Voxels::read_facet(const Vec3* corners, int size, Slicer& slicer, Reading& reading,
                        BorderSums* border) const {
  const std::size_t next_row = axes_[1].linear ? row_of(1, 0) : 0,
                    next_layer = axes_[2].linear ? row_of(0, 1) : 0;
  const double ramp = axes_[0].linear ? 0.5 : 0;
  const int onward = axes_[0].linear;
  const Four anchor = to_grid(corners[0]);
  Eight area, column, mass;
  std::array<Eight, 3> turning, first, squares, products;
  const auto add_piece = [&](const Patch& patch, const Four* piece, int piece_size) {
    const std::size_t node = row_of(patch[1], patch[2]) + patch[0];
    const auto rows_of = [&](const double* table) {
      return Four(table[0], table[next_row], table[next_layer], table[next_row + next_layer]);
    };
    const auto between = [](const Four& rows) {
      return Bilinear(rows[0], rows[1], rows[2], rows[3]);
    };
    const Four before = rows_of(&sums_[node]), through = rows_of(&sums_[node + 1]),
               values = through - before;
    const Bilinear start = between(before + ramp * values), level = between(values),
                   half_rise =
                       between(ramp * (rows_of(&sums_[node + 1 + onward]) - through - values)),
                   moment = between(with_moments ? rows_of(&moments_[node]) : Four());
    const Four corner(patch[0], patch[1], patch[2], 0), from_origin = corner - origin_,
                                                        from_anchor = corner - anchor;
    for_points<Eight>(
        patch, piece, piece_size,
        [&](const Eight& s, const Eight& t, const Eight& r, const Eight& weight) {
          const Eight low = level(t, r), risen = s * half_rise(t, r), mean = low + risen;
          const Eight in_row = weight * (start(t, r) + s * mean), here = weight * (mean + risen);
          area += weight, column += in_row, mass += here;
          if constexpr (with_moments) {
            turning[0] +=
                weight *
                (moment(t, r) + s * (mean * from_origin[0] + s * (low * 0.5 + risen * (2.0 / 3))));
            turning[1] += in_row * (t + from_origin[1]),
                turning[2] += in_row * (r + from_origin[2]);
            const Eight arm[] = {s + from_anchor[0], t + from_anchor[1], r + from_anchor[2]};
#pragma GCC unroll 3
            for (int k = 0; k < 3; ++k) {
              const Eight pull = here * arm[k];
              first[k] += pull, squares[k] += pull * arm[k], products[k] += pull * arm[(k + 1) % 3];
            }
          }
        });
  };
  slicer.slice(size, [&](int k) { return to_grid(corners[k]); }, patches_, add_piece);
  if (!(area.sum() > 1e-200)) return;
  const double share = 1 / area.sum();
  reading.column.mass = share * column.sum();
  reading.density = std::max(share * mass.sum() / voxel_volume_, 0.0);
  if constexpr (with_moments) {
    const auto total = [](const std::array<Eight, 3>& sums) {
      return Vec3{sums[0].sum(), sums[1].sum(), sums[2].sum()};
    };
    reading.column.first = share * combine(steps_, total(turning));
    const double scale = share / voxel_volume_;
    const Vec3 diagonal = scale * total(squares), off = scale * total(products);
    const std::array<Vec3, 3> half{combine(steps_, {diagonal.x, off.x, off.z}),
                                   combine(steps_, {off.x, diagonal.y, off.y}),
                                   combine(steps_, {off.z, off.y, diagonal.z})};
    border->anchor = corners[0], border->weight = reading.density;
    border->first = scale * combine(steps_, total(first));
    for (int k = 0; k < 3; ++k)
      border->second[k] = combine(half, {steps_[0][k], steps_[1][k], steps_[2][k]});
  }
}

Inside Voxels::read(const Cell& cell, int from, Reading* readings, BorderSums* borders) const {
  thread_local Slicer memory;
  Slicer& slicer = memory;
  const auto read_all = [&](auto with_moments) {
    vectorised([&](auto eight) {
      for (int f = 0; f < count(cell.facets); ++f) {
        const Cell::Facet& facet = cell.facets[f];
        if (comes_before(facet, from) || (facet.rival < 0 && dot(facet.area, along) == 0)) continue;
        read_facet<with_moments, decltype(eight)>(&cell.corners[facet.first], facet.size, slicer,
                                                  readings[f],
                                                  with_moments ? borders + f : nullptr);
      }
    });
  };
  borders ? read_all(std::true_type()) : read_all(std::false_type());
  return {};
}

std::vector<Vec3> Voxels::outline(const Cell& cell) const {
  std::vector<Vec3> triangles;
  for (const Cell::Facet& facet : cell.facets) {
    const Vec3* const corners = &cell.corners[facet.first];
    for (int k = 2; k < facet.size; ++k)
      triangles.insert(triangles.end(), {corners[0], corners[k - 1], corners[k]});
  }
  return triangles;
}

const Filling& Voxels::blurred(int cells, Team& team) const {
  if (occupied_ <= voxels_per_cell * cells) return *this;
  std::call_once(halving_, [&] { halved_ = halved(team); });
  return halved_->blurred(cells, team);
}

// With half as many voxels along the finest axes, over the same hull.
std::unique_ptr<Voxels> Voxels::halved(Team& team) const {
  double finest = infinity;
  for (int k = 0; k < 3; ++k)
    if (axes_[k].pixels > 1) finest = std::min(finest, norm(steps_[k]));
  std::array<Axis, 3> axes = axes_;
  for (int k = 0; k < 3; ++k)
    if (norm(steps_[k]) < 2 * finest) axes[k] = axis_of((axes[k].pixels + 1) / 2, axes[k].linear);
  // Calls visit(voxel, share of it) for those that overlap a coarser one.
  const auto overlapping = [&](int k, int coarse, auto visit) {
    const double ratio = 1.0 * axes_[k].pixels / axes[k].pixels, from = coarse * ratio;
    const double to = std::min(from + ratio, 1.0 * axes_[k].pixels);
    for (int v = static_cast<int>(from); v < to; ++v)
      visit(v + axes_[k].linear, std::min(to, v + 1.0) - std::max(from, 1.0 * v));
  };
  const int width = axes[0].pixels, rows = axes[1].pixels * axes[2].pixels;
  Values values(std::size_t(rows) * width);
  team.for_ranges(rows, 1 + 16384 / width, [&](int begin, int end) {
    for (int row = begin; row < end; ++row) {
      Values sums(stride_);
      overlapping(2, row / axes[1].pixels, [&](int z, double deep) {
        overlapping(1, row % axes[1].pixels, [&](int y, double down) {
          for (std::size_t x = 0; x < stride_; ++x)
            sums[x] += deep * down * sums_[row_of(y, z) + x];
        });
      });
      for (int coarse = 0; coarse < width; ++coarse)
        overlapping(0, coarse, [&](int x, double share) {
          values[std::size_t(row) * width + coarse] += share * (sums[x + 1] - sums[x]);
        });
    }
  });
  return std::make_unique<Voxels>(values.data(), std::accumulate(values.begin(), values.end(), 0.0),
                                  axes, hull, unit_, team);
}

}  // namespace sdot
