// Builds the frame. The integrals that read the tables are in segments.h.
#include "targets/image/image.h"

namespace sdot {

Image::Image(const double* pixels, int height, int width, Extent extent, bool bilinear,
             std::array<bool, 2> periodic, ThreadPool& pool)
    : grid_(pixels, {{{width, bilinear, periodic[0]}, {height, bilinear, periodic[1]}, {}}},
            "image", pool) {
  dimension = support_dimension = 2;
  basis_size = grid_.pixels(), parameters = basis_size + 4;
  const Vec2 span{extent.right - extent.left, extent.bottom - extent.top};
  frame.corner = {extent.left, extent.top};
  frame.unit = max_norm(span);
  frame.flipped = {span.x < 0, span.y < 0};
  frame.box.periodic = periodic;
  frame.box.size = frame.box.snap(frame.flip(span) / frame.unit);
  takes_balls = true;
  point_to_tables();
  frame.box.low = from_grid({axis(0).start(), axis(1).start()});
  for (int k : {0, 1}) second_moment += grid_.covariance[k][k] / square(tables_.per_pixel[k]);
}

Image::Image(const Frame<2>& same, Grid grid) : grid_(std::move(grid)) {
  frame = same;
  point_to_tables();
}

void Image::point_to_tables() {
  tables_ = {grid_.sums.data(),
             grid_.moments.data(),
             grid_.stride,
             axis(0).patches(),
             axis(1).patches(),
             axis(0).linear,
             {grid_.origin.x, grid_.origin.y},
             {axis(0).pixels / box().size.x, axis(1).pixels / box().size.y}};
  if (std::min(axis(0).pixels, axis(1).pixels) >= shrink)
    elements = grid_.elements, coarsening = shrink * shrink;
}

std::vector<Stretch<2>> Image::stretches() const {
  const auto side = [&](int k, bool is_last) {
    Stretch<2> made;
    made.way[k] = (frame.flipped[k] ? -1 : 1) / frame.unit;
    made.share.slope[k] = (is_last ? 1 : -1) / box().size[k];
    made.share.level = !is_last - dot(made.share.slope, box().low);
    return made;
  };
  return {side(0, false), side(0, true), side(1, true), side(1, false)};
}

std::unique_ptr<Target<2>> Image::make_coarser(ThreadPool& pool) const {
  std::array<Axis, 3> axes = grid_.axes;
  for (Axis& axis : axes) axis.pixels = block_count(axis.pixels, shrink);
  return std::make_unique<Image>(frame, Grid(grid_, axes, pool));
}

}  // namespace sdot
