// Integrals against the basis function of each voxel.
//
// Those of a linear function over a cell are the transpose of `integrate`: a place on a facet gives
// to the whole row before it. The potential φ is such a function plus unit² |x|², whose integral is
// known. Within balls it is not, and all is done by quadrature points.
#include <map>

#include "targets/volume/points.h"

namespace sdot {
namespace {

// What a node of the grid gets, and a linear function whose value each node before it gets.
struct NodeSums {
  double own = 0, level = 0, rate = 0;
};

// Sums the values of a function against the basis functions of one patch after another.
template <class Value, class Deliver>
class PatchSums {
 public:
  PatchSums(const Grid& grid, Value, Deliver deliver) : grid_(grid), deliver_(deliver) {}

  void add(const Patch& patch, const std::array<double, 8>& hats, const Value& value) {
    if (patch != patch_) flush(), patch_ = patch;
    for (int c = 0; c < 8; ++c) sums_[c] += hats[c] * value;
  }
  // Calls deliver(voxel, sum). It must follow the last `add`.
  void flush() {
    for (int c = 0; c < 8 && patch_[0] >= 0; ++c)
      deliver_(grid_.pixel_of(grid_.node_of(patch_, c)), 1 / grid_.total * sums_[c]);
    sums_ = {}, patch_[0] = -1;
  }

 private:
  const Grid& grid_;
  Deliver deliver_;
  Patch patch_{-1, 0, 0};
  std::array<Value, 8> sums_{};
};

}  // namespace

// For one facet after another. Each thread has its own.
class Volume::NodeIntegrator {
 public:
  explicit NodeIntegrator(const Volume& volume) : volume_(volume), grid_(volume.grid_) {}

  // Calls visit(patch, corners, size, area) for the pieces of a facet. The weights of `for_points`,
  // times that area, integrate over the piece and divide by the volume of a voxel.
  template <class Visit>
  void slice(const Cell& cell, const Cell::Facet& facet, Visit visit) {
    double projections = 0;
    for (const Vec3 step : volume_.steps_) projections += 2 * std::abs(dot(facet.area, step));
    if (projections == 0) return;
    const Vec3 area = facet.area / projections;
    const auto corner = [&](int k) { return volume_.to_grid(cell.corners[facet.first + k]); };
    slicer_.slice(
        facet.size, corner, volume_.patches_,
        [&](const Patch& patch, const Four* piece, int size) { visit(patch, piece, size, area); });
  }

  // Adds a piece's part in the integrals of a function. The nodes of the patch's k-th row come from
  // row(k), as the two sums to add to.
  template <class Lanes, class Row>
  void add(const Patch& patch, const Four* piece, int size, Vec3 area, const Linear<3>& function,
           Row row) const {
    const std::array<Vec3, 3>& steps = volume_.steps_;
    const double share = dot(area, steps[0]), level = share * function.level;
    if (share == 0) return;
    const Vec3 rates = share * Vec3{dot(function.slope, steps[0]), dot(function.slope, steps[1]),
                                    dot(function.slope, steps[2])};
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
      const auto [node, next] = row(k);
      node->own += sums[k][0].sum(), next->own += sums[k][1].sum();
      node->level += sums[k][2].sum(), node->rate += rates.x * sums[k][3].sum();
    }
  }

  // The integral for node x of a row, from its own sum and those of all nodes after it.
  double total(int x, double own, const NodeSums& after) const {
    return own + after.level + after.rate * (x + 0.5 - grid_.axes[0].start() - volume_.origin_[0]);
  }

 private:
  const Volume& volume_;
  const Grid& grid_;
  Slicer slicer_;
};

// Some layers of patches, and the nodes round them.
class Volume::Slab {
 public:
  Slab(const Volume& volume, int first, int end)
      : grid_(volume.grid_),
        first_(first),
        end_(end),
        nodes_(grid_.row_of(0, end - first + 1)),
        integrator_(volume) {}

  template <class Lanes>
  void add(const Cell& cell, const Linear<3>& function) {
    for (const Cell::Facet& facet : cell.facets)
      integrator_.slice(cell, facet,
                        [&](const Patch& patch, const Four* piece, int size, Vec3 area) {
                          if (patch[2] < first_ || patch[2] >= end_) return;
                          integrator_.add<Lanes>(patch, piece, size, area, function, [&](int k) {
                            const auto [x, y, z] = grid_.node_of(patch, 2 * k);
                            NodeSums* const node = &nodes_[grid_.row_of(y, z - first_) + x];
                            return std::pair(node, node + 1);
                          });
                        });
  }

  void deliver(double* gradient) const {
    const auto& [across, down, deep] = grid_.axes;
    for (int z = first_; z < end_ + deep.linear; ++z) {
      for (int y = 0; y < down.nodes(); ++y) {
        const NodeSums* const row = &nodes_[grid_.row_of(y, z - first_)];
        double* const out = gradient + grid_.pixel_of({0, y, z}) - across.pixel_of(0);
        NodeSums after;
        for (int x = across.nodes() - 1; x >= 0; --x) {
          out[across.pixel_of(x)] += integrator_.total(x, row[x].own, after);
          after.level += row[x].level, after.rate += row[x].rate;
        }
      }
    }
  }

 private:
  const Grid& grid_;
  const int first_, end_;
  std::vector<NodeSums> nodes_;
  NodeIntegrator integrator_;
};

class Volume::Voxels final : public GridElements<3> {
 public:
  Voxels(const Volume& volume, const StraightCells<3>& cells, const Polyhedra& diagram)
      : GridElements(cells, volume, volume.grid_, volume.stretches()),
        volume_(volume),
        grid_(volume.grid_),
        diagram_(diagram) {}

  // Calls visit(voxel, part of the integral of a function of the place) for a cell.
  template <class Function, class Visit>
  void integrate(const Cell& cell, Function function, Visit visit) const {
    const Points points(volume_);
    PatchSums sums(grid_, function(Vec3{}), visit);
    for_parts(cell, volume_.frame.box, [&](const Cell& part, Vec3 shift) {
      points.within(part, false, [&](const Patch& patch, Vec3 x, double size) {
        sums.add(patch, points.hats_at(patch, x),
                 size / volume_.voxel_volume_ * function(x + shift));
      });
    });
    sums.flush();
  }

  SparseMoments<3> on_cells(ThreadPool& pool) const override {
    SparseMoments<3> made(diagram_.size(), volume_.steps_[0]);
    diagram_.for_cells(pool, [&](int i, const Cell& cell) {
      if (!is_within(cell.shape, cell.ball)) {
        integrate(
            cell, [](Vec3 x) { return Moments<3>{1, x}; },
            [&](int voxel, const Moments<3>& sum) { made.add(i, voxel, sum); });
        return made.compress(i);
      }
      NodeIntegrator integrator(volume_);
      for_parts(cell, volume_.frame.box, [&](const Cell& part, Vec3 shift) {
        const Nodes nodes =
            vectorised([&](auto lanes) { return nodes_of<decltype(lanes)>(part, integrator); });
        add_rows(nodes, integrator, [&](Patch node, const Moments<3>& moments, int length) {
          made.add(i, grid_.pixel_of(node), 1 / grid_.total * moments.shifted(shift), length);
        });
      });
    });
    return made;
  }

  std::vector<FacetElements<3>> on_facets(ThreadPool& pool) const override {
    std::vector<FacetElements<3>> made(diagram_.size());
    diagram_.for_cells(pool, [&](int i, const Cell& cell) {
      Points points(volume_);
      for_parts(cell, volume_.frame.box, [&](const Cell& part, Vec3 shift) {
        const auto add_row = [&](FacetElements<3>::Pair pair, double scale, auto for_points) {
          const int row = made[i].add(pair);
          PatchSums sums(grid_, Moments<3>{}, [&](int voxel, const Moments<3>& sum) {
            made[i].moments.add(row, voxel, scale / volume_.voxel_volume_ * sum);
          });
          for_points([&](const Patch& patch, Vec3 x, double area) {
            sums.add(patch, points.hats_at(patch, x), area * Moments<3>{1, x + shift});
          });
          sums.flush(), made[i].moments.compress(row);
        };
        for (const Cell::Facet& facet : part.facets)
          if (const int j = facet.neighbour; stands_for(i, j))
            add_row({i, site_of(j), diagram_.copies.shift(j)}, jacobian_scale(diagram_, i, j),
                    [&](auto visit) { points.on_facet(part, facet, visit); });
        if (diagram_.has_balls)
          add_row({i, diagram_.size(), {}}, 0.5 / std::sqrt(cell.ball.radius2),
                  [&](auto visit) { points.on_sphere(part, visit); });
      });
    });
    return made;
  }

  // Each coordinate on the grid is independent of the others under a basis function.
  template <class Visit>
  void for_row_of_squares(const std::array<std::vector<Vec2>, 3>& moments, int row,
                          Visit visit) const {
    const auto& [across, down, deep] = grid_.axes;
    const auto& [step, up, back] = volume_.steps_;
    const Vec2 in_y = moments[1][row % down.pixels], in_z = moments[2][row / down.pixels];
    const Vec3 middle = in_y.x * up + in_z.x * back;
    Square<3> fixed, once, twice;
    for (int k = 0; k < 3; ++k) {
      fixed[k] = middle[k] * middle + (in_y.y - square(in_y.x)) * up[k] * up +
                 (in_z.y - square(in_z.x)) * back[k] * back;
      once[k] = step[k] * middle + middle[k] * step, twice[k] = step[k] * step;
    }
    for (int x = 0; x < across.pixels; ++x) {
      Square<3> sum;
      for (int k = 0; k < 3; ++k)
        sum[k] =
            1 / grid_.total * (fixed[k] + moments[0][x].x * once[k] + moments[0][x].y * twice[k]);
      visit(row * across.pixels + x, sum);
    }
  }
  std::array<std::vector<Vec2>, 3> axis_moments() const {
    const auto of = [&](int k) { return grid_.axes[k].moments(volume_.origin_[k]); };
    return {of(0), of(1), of(2)};
  }
  int rows() const { return grid_.axes[1].pixels * grid_.axes[2].pixels; }

 private:
  // For the functions 1, x, y and z. The keys are (z, y, x), and the last node comes first.
  using Nodes = std::map<Patch, std::array<NodeSums, 4>, std::greater<>>;

  void for_squares(const std::function<void(int, const Square<3>&)>& visit,
                   ThreadPool& pool) const override {
    ThreadPool alone(&pool);
    if (diagram_.has_balls || volume_.frame.box.wraps())
      return diagram_.for_cells(
          alone, [&](int, const Cell& cell) { integrate(cell, Square<3>::of, visit); });
    const auto moments = axis_moments();
    for (int row = 0; row < rows(); ++row)
      pool.check_sometimes(row), for_row_of_squares(moments, row, visit);
  }

  void for_boundaries(const std::function<void(int, Vec3, double)>& visit,
                      ThreadPool& pool) const override {
    if (!diagram_.has_balls) return;
    const Points points(volume_);
    ThreadPool alone(&pool);
    diagram_.for_cells(alone, [&](int i, const Cell& cell) {
      for_parts(cell, volume_.frame.box, [&](const Cell& part, Vec3 shift) {
        points.on_sphere(part, [&](const Patch& patch, Vec3 x, double area) {
          visit(i, x + shift,
                area * points.density_at(patch, x) / (2 * std::sqrt(cell.ball.radius2)));
        });
      });
    });
  }

  // Only those that the cell's surface comes near.
  template <class Lanes>
  Nodes nodes_of(const Cell& cell, NodeIntegrator& integrator) const {
    constexpr Linear<3> functions[] = {{1, {}}, {0, {1, 0, 0}}, {0, {0, 1, 0}}, {0, {0, 0, 1}}};
    Nodes nodes;
    for (const Cell::Facet& facet : cell.facets)
      integrator.slice(
          cell, facet, [&](const Patch& patch, const Four* piece, int size, Vec3 area) {
            NodeSums* round[8];
            for (int c = 0; c < 8; ++c) {
              const auto [x, y, z] = grid_.node_of(patch, c);
              round[c] = nodes[{z, y, x}].data();
            }
            for (int f = 0; f < 4; ++f)
              integrator.add<Lanes>(patch, piece, size, area, functions[f], [&](int k) {
                return std::pair(round[2 * k] + f, round[2 * k + 1] + f);
              });
          });
    return nodes;
  }

  // Calls visit(node, moments, length) for those nodes, and for the runs of others between them.
  template <class Visit>
  static void add_rows(const Nodes& nodes, const NodeIntegrator& integrator, Visit visit) {
    constexpr double rounding = 1e-12;  // of a voxel
    std::array<NodeSums, 4> after{};
    Patch last{-1, -1, -1};
    for (const auto& [key, sums] : nodes) {
      const auto add = [&, y = key[1], z = key[0]](int x, int length, const auto& own) {
        const auto total = [&](int f) { return integrator.total(x, own[f].own, after[f]); };
        if (length > 0 && total(0) > rounding)
          visit({x, y, z}, {total(0), {total(1), total(2), total(3)}}, length);
      };
      if (key[0] == last[0] && key[1] == last[1])
        add(key[2] + 1, last[2] - key[2] - 1, std::array<NodeSums, 4>{});
      else
        after = {};
      add(key[2], 1, sums);
      for (int f = 0; f < 4; ++f) after[f].level += sums[f].level, after[f].rate += sums[f].rate;
      last = key;
    }
  }

  const Volume& volume_;
  const Grid& grid_;
  const Polyhedra& diagram_;
};

std::unique_ptr<Elements<3>> Volume::elements_of(const StraightCells<3>& cells,
                                                 const Polyhedra& diagram) const {
  return std::make_unique<Voxels>(*this, cells, diagram);
}

void Volume::differentiate(const StraightCells<3>& cells, const Polyhedra& diagram,
                           const Potential<3>& phi, Parts parts, double* gradient,
                           ThreadPool& pool) const {
  const Voxels voxels(*this, cells, diagram);
  if (parts.places) voxels.differentiate(phi, gradient, pool);
  if (!parts.values) return;
  const double area = square(frame.unit), scale = area / grid_.total;
  if (diagram.has_balls) {
    std::vector<std::vector<std::pair<int, double>>> found(diagram.size());
    diagram.for_cells(pool, [&](int i, const Cell& cell) {
      voxels.integrate(
          cell, [&](Vec3 x) { return area * norm2(x - phi.points[i]) - phi.levels[i]; },
          [&](int voxel, double sum) { found[i].emplace_back(voxel, sum); });
    });
    std::fill_n(gradient, basis_size, phi.everywhere / grid_.total);
    for (const auto& of_cell : found)
      for (const auto& [voxel, sum] : of_cell) gradient[voxel] += sum;
    return;
  }
  const auto moments = voxels.axis_moments();
  const auto fill_row = [&](int row) {
    voxels.for_row_of_squares(moments, row, [&](int voxel, const auto& square) {
      gradient[voxel] = area * square.trace();
    });
  };
  pool.for_each(voxels.rows(), fill_row, rows_per_task(grid_.axes[0].pixels));

  std::vector<BoundingBox> spans(diagram.size());  // on the grid
  diagram.for_cells(pool, [&](int i, const Cell& cell) {
    for_parts(cell, frame.box, [&](const Cell& part, Vec3) {
      for (int v = 0; v < part.shape.size(); ++v) {
        const Four u = to_grid(as_vec(part.shape.vertex(v)));
        spans[i].include({u[0], u[1], u[2]});
      }
    });
  });
  const int layers = std::max(block_count(patches_[2], 8), 4),
            slabs = block_count(patches_[2], layers);
  const auto fill_slab = [&](int number) {
    const int first = number * layers, end = std::min(first + layers, patches_[2]);
    Slab slab(*this, first, end);
    Cell cell;
    for (int i = 0; i < diagram.size(); ++i) {
      if (spans[i].high.z < first || spans[i].low.z > end) continue;
      pool.check();
      diagram.clip(i, cell);
      for_parts(cell, frame.box, [&](const Cell& part, Vec3 shift) {
        const Vec3 point = phi.points[i] - shift;
        const Linear<3> function{scale * norm2(point) - phi.levels[i] / grid_.total,
                                 -2 * scale * point};
        vectorised([&](auto lanes) { slab.add<decltype(lanes)>(part, function); });
      });
    }
    slab.deliver(gradient);
  };
  // Slabs that are not next to each other share no voxel, but for the first on a periodic axis.
  const int from = grid_.axes[2].periodic;
  if (from) fill_slab(0);
  for (int turn = from; turn < from + 2; ++turn)
    pool.run((slabs + 1 - turn) / 2, [&](int task) { fill_slab(2 * task + turn); });
}

}  // namespace sdot
