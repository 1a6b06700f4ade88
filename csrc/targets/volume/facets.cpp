// The integrals of a volume over the facets of a cell.
#include "targets/volume/volume.h"

namespace sdot {
namespace {

// Over the second and third coordinate of a patch, from the values on its four rows.
template <class Lanes>
struct Bilinear {
  Bilinear() = default;
  explicit Bilinear(const std::array<Lanes, 4>& rows)
      : level(rows[0]),
        with_t(rows[1] - rows[0]),
        with_r(rows[2] - rows[0]),
        with_both(rows[3] - rows[1] - with_r) {}
  Lanes operator()(const Lanes& t, const Lanes& r) const {
    return (t * with_t + level) + r * (t * with_both + with_r);
  }

  Lanes level, with_t, with_r, with_both;
};

// Part of a facet that lies in one patch, as seen from that.
struct PatchTriangle {
  Four apex, to_second, to_third, patch;
};

}  // namespace

// Slices a facet into triangles, and integrates over one of those in each lane.
template <Detail detail, class Lanes>
class Volume::FacetIntegrator {
 public:
  FacetIntegrator(const Volume& volume, Slicer& slicer)
      : volume_(volume),
        grid_(volume.grid_),
        slicer_(slicer),
        next_row_(grid_.axes[1].linear ? grid_.row_of(1, 0) : 0),
        next_layer_(grid_.axes[2].linear ? grid_.row_of(0, 1) : 0) {}

  void integrate(const Vec3* corners, int size, FacetMeans& means, FacetSums* sums) {
    anchor_ = volume_.to_grid(corners[0]);
    totals_ = {};
    slicer_.slice(
        size, [&](int k) { return volume_.to_grid(corners[k]); }, volume_.patches_,
        [&](const Patch& patch, const Four* piece, int corners_of_piece) {
          queue(patch, piece, corners_of_piece);
        });
    flush();
    deliver(corners[0], means, sums);
  }

 private:
  static constexpr int width = Lanes::width, capacity = 64;
  static constexpr bool has_moments = detail != Detail::masses;

  struct Totals {
    Lanes area{}, column{}, mass{};
    std::array<Lanes, 3> turning{}, first{}, squares{}, products{};
  };

  void queue(const Patch& patch, const Four* piece, int size) {
    Four corner(patch[0], patch[1], patch[2], 0);
    const std::size_t node = grid_.row_of(patch[1], patch[2]) + patch[0];
    // Three triangles at a time, of which those beyond the piece are written over. That spares a
    // branch that would mostly be mispredicted.
    for (int first = 2; first < size; first += 3) {
      if (queued_ >= capacity) flush();
      for (int k = 0; k < 3; ++k) {
        PatchTriangle& triangle = triangles_[queued_ + k];
        triangle.apex = piece[0] - corner;
        triangle.to_second = piece[first + k - 1] - piece[0];
        triangle.to_third = piece[first + k] - piece[0];
        if (has_moments) triangle.patch = corner;
        nodes_[queued_ + k] = node;
      }
      queued_ += std::min(size - first, 3);
    }
  }

  void flush() {
    for (int k = queued_; k < queued_ + width - 1; ++k) triangles_[k] = {}, nodes_[k] = 0;
    for (int first = 0; first < queued_; first += width) add(&triangles_[first], &nodes_[first]);
    queued_ = 0;
  }

  void add(const PatchTriangle* triangles, const std::size_t* nodes) {
    const auto read = [&](Four PatchTriangle::* member) {
      return columns<Lanes>([&](int lane) { return (triangles[lane].*member).data(); });
    };
    const auto apex = read(&PatchTriangle::apex), a = read(&PatchTriangle::to_second),
               b = read(&PatchTriangle::to_third);
    // On each row ρ = value + 2 s half_rise, and its integral is F = start + ∫ ρ ds.
    const double ramp = grid_.axes[0].linear ? 0.5 : 0;
    std::array<Lanes, 4> starts, values, half_rises, moments;
#pragma GCC unroll 4
    for (int row = 0; row < 4; ++row) {
      const std::size_t offset = (row & 1) * next_row_ + (row >> 1) * next_layer_;
      const auto of_row = [&](const Buffer<double>& table) {
        return columns<Lanes>([&](int lane) { return &table[nodes[lane] + offset]; });
      };
      const auto sums = of_row(grid_.sums);
      values[row] = sums[1] - sums[0], starts[row] = sums[0] + ramp * values[row];
      half_rises[row] = ramp * (sums[2] - sums[1] - values[row]);
      if (detail == Detail::moments) moments[row] = of_row(grid_.moments)[0];
    }
    const Bilinear start(starts), value(values), half_rise(half_rises), moment(moments);
    std::array<Lanes, 3> from_origin, from_anchor;
    for (int k = 0; k < 3 && has_moments; ++k) {
      const Lanes corner = read(&PatchTriangle::patch)[k];
      from_origin[k] = corner - volume_.origin_[k], from_anchor[k] = corner - anchor_[k];
    }

    // Any measure of size serves, since only means are wanted.
    const Lanes size = abs(a[1] * b[2] - a[2] * b[1]) + abs(a[2] * b[0] - a[0] * b[2]) +
                       abs(a[0] * b[1] - a[1] * b[0]);
    Totals& sums = totals_;
    sums.area += size;
#pragma GCC unroll 7
    for (int point = 0; point < 7; ++point) {
      const auto at = [&](int k) {
        return apex[k] + triangle_rule.along[point] * a[k] + triangle_rule.across[point] * b[k];
      };
      const Lanes s = at(0), t = at(1), r = at(2), weight = triangle_rule.weights[point] * size;
      const Lanes low = value(t, r), half = half_rise(t, r), mean = low + s * half;
      const Lanes in_row = weight * (start(t, r) + s * mean), here = weight * (mean + s * half);
      sums.column += in_row, sums.mass += here;
      if (detail == Detail::moments) {
        const Lanes within = mean * from_origin[0] + s * (low * 0.5 + s * half * (2.0 / 3));
        sums.turning[0] += weight * (moment(t, r) + s * within);
        sums.turning[1] += in_row * (t + from_origin[1]);
        sums.turning[2] += in_row * (r + from_origin[2]);
      }
      if (!has_moments) continue;
      const Lanes arm[] = {s + from_anchor[0], t + from_anchor[1], r + from_anchor[2]};
#pragma GCC unroll 3
      for (int k = 0; k < 3; ++k) {
        const Lanes pull = here * arm[k];
        sums.first[k] += pull;
        if (detail == Detail::spreads)
          sums.squares[k] += pull * arm[k], sums.products[k] += pull * arm[(k + 1) % 3];
      }
    }
  }

  void deliver(Vec3 anchor, FacetMeans& means, FacetSums* sums) const {
    const double area = totals_.area.sum();
    if (!(area > tiny)) return;
    const double share = 1 / area, scale = share / volume_.voxel_volume_;
    means.column.mass = share * totals_.column.sum();
    means.density = std::max(scale * totals_.mass.sum(), 0.0);
    if (!has_moments) return;
    const auto total = [](const std::array<Lanes, 3>& parts) {
      return Vec3{parts[0].sum(), parts[1].sum(), parts[2].sum()};
    };
    const std::array<Vec3, 3>& steps = volume_.steps_;
    means.column.first = share * combine(steps, total(totals_.turning));
    sums->anchor = anchor, sums->weight = means.density;
    sums->first = scale * combine(steps, total(totals_.first));
    if (detail != Detail::spreads) return;
    const Vec3 diagonal = scale * total(totals_.squares), off = scale * total(totals_.products);
    const std::array<Vec3, 3> half{combine(steps, {diagonal.x, off.x, off.z}),
                                   combine(steps, {off.x, diagonal.y, off.y}),
                                   combine(steps, {off.z, off.y, diagonal.z})};
    for (int k = 0; k < 3; ++k)
      sums->second[k] = combine(half, {steps[0][k], steps[1][k], steps[2][k]});
  }

  const Volume& volume_;
  const Grid& grid_;
  Slicer& slicer_;
  const std::size_t next_row_, next_layer_;
  Four anchor_;
  Totals totals_;
  int queued_ = 0;
  std::array<PatchTriangle, capacity + 2 + width> triangles_;
  std::array<std::size_t, capacity + 2 + width> nodes_;
};

template <Detail detail>
void Volume::integrate_facets(const Cell& cell, int from, FacetMeans* means,
                              FacetSums* sums) const {
  Slicer slicer;
  vectorised([&](auto lanes) {
    FacetIntegrator<detail, decltype(lanes)> integrator(*this, slicer);
    for (int f = 0; f < count(cell.facets); ++f) {
      const Cell::Facet& facet = cell.facets[f];
      if (comes_before(facet, from) || (facet.neighbour < 0 && dot(facet.area, along) == 0))
        continue;
      integrator.integrate(&cell.corners[facet.first], facet.size, means[f],
                           detail == Detail::masses ? nullptr : sums + f);
    }
  });
}

Interior Volume::integrate_in_box(const Cell& cell, int from, Detail detail, FacetMeans* means,
                                  FacetSums* sums) const {
  // With balls, the moments of every cell must have its whole second one.
  if (!is_within(cell.shape, cell.ball) ||
      (cell.ball.radius2 < infinity && detail == Detail::moments))
    return integrate_by_points(cell, detail, means, sums);
  const auto kernel = detail == Detail::masses    ? &Volume::integrate_facets<Detail::masses>
                      : detail == Detail::moments ? &Volume::integrate_facets<Detail::moments>
                                                  : &Volume::integrate_facets<Detail::spreads>;
  (this->*kernel)(cell, from, means, sums);
  return {{}, 0, cell.volume};
}

}  // namespace sdot
