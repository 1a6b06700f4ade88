// The shapes of the cells, in the caller's frame and order.
#include <stdexcept>

#include "base/kd_tree.h"
#include "solve/filled_cells.h"
#include "solve/perturbation.h"
#include "solve/transport.h"

namespace sdot {
namespace {

template <int D>
const FilledCells<D>& filled(const LaguerreCells<D>& cells) {
  if (const auto* found = dynamic_cast<const FilledCells<D>*>(&cells)) return *found;
  throw std::invalid_argument("these cells are not those of an image or a volume with p = 2");
}

}  // namespace

template <int D>
std::vector<Values> Transport<D>::outlines(ThreadPool& pool) const {
  const auto of_sites = solved_.cells->outlines(pool);
  std::vector<Values> rows(points());
  for (int k = 0; k < cloud_.size(); ++k) {
    const int i = cloud_.sources[k];
    for (const Vec<D> corner : of_sites[k])
      for (int axis = 0; axis < target->dimension; ++axis)
        rows[i].push_back(by_point(i, corner)[axis]);
  }
  return rows;
}

template <int D>
void Transport<D>::assign(Variables places, std::int64_t* owners, ThreadPool& pool) const {
  const Box<D>& box = frame().box;
  std::vector<Vec<D>> inside(places.points);
  pool.for_each(places.points, [&](int k) {
    Vec<D>& x = inside[k] = box.wrap(frame().to_box(places.position<D>(k)));
    for (int axis = 0; axis < D; ++axis)
      if (!box.periodic[axis]) x[axis] = std::clamp(x[axis], box.low[axis], box.high()[axis]);
  });
  const std::vector<int> found = solved_.cells->owners(inside, pool);
  for (int k = 0; k < places.points; ++k) {
    const Site<D>& site = cloud_.sites[found[k]];
    const double squared = norm2(box.copy_nearest(site.position, inside[k]) - site.position);
    const double power = cloud_.cost->at(squared + least_square).value - site.weight.high;
    owners[k] = constraint().covers(power) ? cloud_.sources[found[k]] : -1;
  }
}

template <int D>
Sides Transport<D>::sides(double resolution_of_corners, ThreadPool& pool) const {
  const auto unwrap = [&](int i) { return unwrap_.empty() ? Vec<D>{} : unwrap_[i]; };
  const auto append = [](Values& values, Vec<D> x) {
    for (int k = 0; k < D; ++k) values.push_back(x[k]);
  };
  const bool is_mirrored = std::count(frame().flipped.begin(), frame().flipped.end(), true) % 2;
  Sides made;
  std::vector<Vec<D>> corners;
  Values radii;
  for (auto& of_cell : filled(*solved_.cells).sides(pool))
    for (CellSide<D>& side : std::exchange(of_cell, {})) {
      const int i = cloud_.sources[side.cell],
                j = side.other < 0 ? side.other : cloud_.sources[side.other];
      made.pairs.insert(made.pairs.end(), {i, j}), made.counts.push_back(count(side.corners));
      append(made.normals, frame().unit * cloud_.scale * frame().flip(side.normal));
      append(made.offsets,
             j < 0 ? Vec<D>{} : frame().unit * frame().flip(side.offset + unwrap(i) - unwrap(j)));
      if (is_mirrored) std::reverse(side.corners.begin(), side.corners.end());
      for (const Vec<D> corner : side.corners) {
        corners.push_back(corner + unwrap(i));
        radii.push_back(resolution_of_corners + 16 * epsilon * max_norm(corners.back()));
      }
    }
  std::vector<int> numbers(corners.size(), -1);
  for (const int leader : find_piles(corners, radii, pool)) {
    if (numbers[leader] < 0)
      numbers[leader] = count(made.vertices) / D,
      append(made.vertices, frame().from_box(corners[leader]));
    made.corners.push_back(numbers[leader]);
  }
  return made;
}

template <int D>
Values Transport<D>::second_moments(ThreadPool& pool) const {
  const auto sums = filled(*solved_.cells).second_moments(permuted(centres_, cloud_.sources), pool);
  Values rows(std::size_t(points()) * D * D);
  for (int k = 0; k < cloud_.size(); ++k) {
    const double mass = solved_.integrals.cells[k].mass;
    for (int a = 0; a < D && mass > negligible_mass; ++a)
      for (int b = 0; b < D; ++b)
        rows[(std::size_t(cloud_.sources[k]) * D + a) * D + b] =
            (frame().flipped[a] == frame().flipped[b] ? 1 : -1) * square(frame().unit) *
            sums[k][a][b] / mass;
  }
  return rows;
}

template std::vector<Values> Transport<2>::outlines(ThreadPool&) const;
template std::vector<Values> Transport<3>::outlines(ThreadPool&) const;
template void Transport<2>::assign(Variables, std::int64_t*, ThreadPool&) const;
template void Transport<3>::assign(Variables, std::int64_t*, ThreadPool&) const;
template Sides Transport<2>::sides(double, ThreadPool&) const;
template Sides Transport<3>::sides(double, ThreadPool&) const;
template Values Transport<2>::second_moments(ThreadPool&) const;
template Values Transport<3>::second_moments(ThreadPool&) const;

}  // namespace sdot
