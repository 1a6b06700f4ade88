// The gradient in each voxel: ∫ φ times the density that the voxel spreads.
//
// φ is unit² |x|², whose integral is known, plus a function that is linear on each cell. That part
// is the transpose of `integrate`: a place on a facet gives to the whole row before it.
#include "targets/volume/volume.h"

namespace sdot {
namespace {

// Of Σ u_k steps[k], for independent u_k with these moments of order one and two.
double mean_square(const std::array<Vec3, 3>& steps, const std::array<Vec2, 3>& moments) {
  double sum = 0;
  for (int k = 0, other = 2; k < 3; other = k++)
    sum += norm2(steps[k]) * moments[k].y +
           2 * dot(steps[k], steps[other]) * moments[k].x * moments[other].x;
  return sum;
}

}  // namespace

// Some layers of patches, and the nodes round them.
class Volume::Slab {
 public:
  Slab(const Volume& volume, int first, int end)
      : volume_(volume),
        grid_(volume.grid_),
        first_(first),
        end_(end),
        nodes_(grid_.row_of(0, end - first + 1)) {}

  // The linear part is slope · x + level.
  template <class Lanes>
  void add(const Cell& cell, Vec3 slope, double level) {
    const Vec3 rates{dot(slope, volume_.steps_[0]), dot(slope, volume_.steps_[1]),
                     dot(slope, volume_.steps_[2])};
    const std::array<Vec3, 3>& steps = volume_.steps_;
    for (const Cell::Facet& facet : cell.facets) {
      // The rule's weights are twice the projections along all three axes.
      const Vec3 projections{dot(facet.area, steps[0]), dot(facet.area, steps[1]),
                             dot(facet.area, steps[2])};
      if (projections.x == 0) continue;
      const double share =
          projections.x /
          (2 * (std::abs(projections.x) + std::abs(projections.y) + std::abs(projections.z)));
      const auto corner = [&](int k) { return volume_.to_grid(cell.corners[facet.first + k]); };
      slicer_.slice(facet.size, corner, volume_.patches_,
                    [&](const Patch& patch, const Four* piece, int size) {
                      if (patch[2] >= first_ && patch[2] < end_)
                        add_piece<Lanes>(patch, piece, size, share * rates, share * level);
                    });
    }
  }

  void deliver(double* gradient) const {
    const auto& [across, down, deep] = grid_.axes;
    for (int z = first_; z < end_ + deep.linear; ++z) {
      for (int y = 0; y < down.nodes(); ++y) {
        const Node* const row = &nodes_[grid_.row_of(y, z - first_)];
        double* const out =
            gradient +
            (std::size_t(deep.pixel_of(z)) * down.pixels + down.pixel_of(y)) * across.pixels;
        double level = 0, rate = 0;
        for (int x = across.nodes() - 1; x >= 0; --x) {
          out[across.pixel_of(x)] +=
              row[x].own + level + rate * (x + 0.5 - across.start() - volume_.origin_[0]);
          level += row[x].level, rate += row[x].rate;
        }
      }
    }
  }

 private:
  // What a node gets, and a linear function whose value each node before it gets.
  struct Node {
    double own = 0, level = 0, rate = 0;
  };

  template <class Lanes>
  void add_piece(const Patch& patch, const Four* piece, int size, Vec3 rates, double level) {
    const auto& [across, down, deep] = grid_.axes;
    const Four corner = Four(patch[0], patch[1], patch[2], 0) - volume_.origin_;
    std::array<Lanes, 4> sums[4];  // by row: own, the next node's own, level, rate
    for_points<Lanes>(
        patch, piece, size,
        [&, linear = across.linear, in_y = down.linear, in_z = deep.linear](
            const Lanes& s, const Lanes& t, const Lanes& r, const Lanes& weight) {
          const Lanes in_row = (t + corner[1]) * rates.y + (r + corner[2]) * rates.z + level,
                      at_node = in_row + rates.x * corner[0];
          // The integrals along the row, up to here, against the tents of this node and the next.
          const Lanes next = s * s * (at_node * 0.5 + s * (rates.x / 3)) * linear;
          const Lanes own =
              s * (at_node + s * (rates.x / 2)) - next + (at_node * 0.5 - rates.x / 6) * linear;
          const Lanes y = t * in_y, z = r * in_z, not_y = 1 - y, not_z = 1 - z;
          const Lanes shares[] = {not_y * not_z, y * not_z, not_y * z, y * z};
#pragma GCC unroll 4
          for (int k = 0; k < 4; ++k) {
            const Lanes w = weight * shares[k];
            sums[k][0] += w * own, sums[k][1] += w * next, sums[k][2] += w * in_row,
                sums[k][3] += w;
          }
        });
    for (int k = 0; k < 4; ++k) {
      Node* const node = &nodes_[grid_.row_of(patch[1] + (k & down.linear),
                                              patch[2] - first_ + (k >> 1 & deep.linear)) +
                                 patch[0]];
      node->own += sums[k][0].sum(), node[1].own += sums[k][1].sum();
      node->level += sums[k][2].sum(), node->rate += rates.x * sums[k][3].sum();
    }
  }

  const Volume& volume_;
  const Grid& grid_;
  const int first_, end_;
  std::vector<Node> nodes_;
  Slicer slicer_;
};

void Volume::differentiate(const Polyhedra& diagram, const Potential<3>& phi, double* gradient,
                           ThreadPool& pool) const {
  const int width = grid_.axes[0].pixels, height = grid_.axes[1].pixels,
            rows = height * grid_.axes[2].pixels;
  const std::vector<Vec2> moments[] = {grid_.axes[0].moments(origin_[0]),
                                       grid_.axes[1].moments(origin_[1]),
                                       grid_.axes[2].moments(origin_[2])};
  const double scale = square(frame.unit) / grid_.total;
  pool.for_each(
      rows,
      [&](int row) {
        for (int x = 0; x < width; ++x)
          gradient[std::size_t(row) * width + x] =
              scale * mean_square(steps_, {moments[0][x], moments[1][row % height],
                                           moments[2][row / height]});
      },
      rows_per_task(width));

  std::vector<BoundingBox> spans(diagram.size());  // on the grid
  diagram.for_cells(pool, [&](int i, const Cell& cell) {
    for (int v = 0; v < cell.shape.size(); ++v) {
      const Four u = to_grid(as_vec(cell.shape.vertex(v)));
      spans[i].include({u[0], u[1], u[2]});
    }
  });
  // Slabs that are not next to each other share no voxel.
  const int layers = std::max(block_count(patches_[2], 8), 4),
            slabs = block_count(patches_[2], layers);
  for (int turn = 0; turn < 2; ++turn) {
    pool.run((slabs + 1 - turn) / 2, [&](int task) {
      const int first = (2 * task + turn) * layers, end = std::min(first + layers, patches_[2]);
      Slab slab(*this, first, end);
      Cell cell;
      for (int i = 0; i < diagram.size(); ++i) {
        if (spans[i].high.z < first || spans[i].low.z > end) continue;
        pool.check();
        diagram.clip(i, cell);
        vectorised([&](auto lanes) {
          slab.add<decltype(lanes)>(cell, -2 * scale * phi.points[i],
                                    scale * norm2(phi.points[i]) - phi.levels[i] / grid_.total);
        });
      }
      slab.deliver(gradient);
    });
  }
}

}  // namespace sdot
