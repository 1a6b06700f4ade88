// The shapes of the cells on an image.
#include "targets/image/cells.h"
#include "targets/image/patches.h"

namespace sdot {
namespace {

// A side without its corners, and the bound on normal · x within the cell.
struct Line {
  double gap(Vec2 x) const { return std::abs(dot(side.normal, x) - bound) / norm(side.normal); }

  CellSide<2> side;
  double bound;
};

// All that may bound the cell of site i.
std::vector<Line> lines_of(const PowerDiagram& diagram, int i) {
  const Box2& box = diagram.box();
  std::vector<Line> lines;
  for (int k = 0; k < 4; ++k) {
    Vec2 normal, offset;
    normal[k / 2] = k % 2 ? 1 : -1, offset[k / 2] = normal[k / 2] * box.size[k / 2];
    if (box.periodic[k / 2])
      lines.push_back(
          {{i, i, offset, offset, {}}, dot(offset, diagram.site(i).position + offset / 2)});
    else
      lines.push_back(
          {{i, CellSide<2>::wall, {}, normal, {}}, dot(normal, k % 2 ? box.high() : box.low)});
  }
  diagram.for_spokes(i, [&](int edge) {
    const Site2 &own = diagram.site(i), other = diagram.ahead(edge);
    if (!diagram.is_ghost(diagram.target(edge)))
      lines.push_back(
          {{i, diagram.target(edge), diagram.offset(edge), other.position - own.position, {}},
           bisector_offset(own, other)});
  });
  return lines;
}

}  // namespace

std::vector<std::vector<CellSide<2>>> ImageCells::sides(ThreadPool& pool) const {
  std::vector<std::vector<CellSide<2>>> found(diagram_.size());
  pool.for_each(diagram_.size(), [&](int i) {
    const std::vector<Line> lines = lines_of(diagram_, i);
    const auto chord = [&](Vec2 from, Vec2 to) {
      const auto is_nearer = [&](const Line& a, const Line& b) {
        return a.gap(from) + a.gap(to) < b.gap(from) + b.gap(to);
      };
      found[i].push_back(std::min_element(lines.begin(), lines.end(), is_nearer)->side);
      found[i].back().corners = {from, to};
    };
    const Vec2 centre = balls_ ? diagram_.site(i).position : Vec2{};
    const double radius2 = balls_ ? diagram_.site(i).weight.high : infinity;
    Polygon polygon = diagram_.cell(i);
    for (Vec2& corner : polygon) corner -= centre;
    const auto arc = [&](Vec2 from, Vec2 to) {
      found[i].push_back({i, CellSide<2>::rim, {}, from + to, {centre + from, centre + to}});
    };
    for_straight_outline(
        polygon.data(), count(polygon), radius2,
        [&](int, Vec2 from, Vec2 to) { chord(centre + from, centre + to); }, arc);
  });
  return found;
}

std::vector<Square<2>> ImageCells::second_moments(const std::vector<Vec2>& centres,
                                                  ThreadPool& pool) const {
  std::vector<Square<2>> found(diagram_.size());
  pool.for_ranges(diagram_.size(), 16, [&](int begin, int end) {
    PatchIntegrator integrator(image_, diagram_, balls_, pool);
    for (int k = begin; k < end; ++k)
      integrator.integrate(
          k, [&](Vec2 u) { return Square<2>::of(image_.from_grid(u) - centres[k]); },
          [](int) { return true; },
          [&](int row, int column, const auto& sums) {
            for (int c = 0; c < 4; ++c)
              found[k] += image_.grid().value(image_.pixel_at(column, row, c)) /
                          image_.pixel_sum() * sums[c];
          });
  });
  return found;
}

}  // namespace sdot
