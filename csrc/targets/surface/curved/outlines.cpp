// The outlines of curved cells, in straight parts.
#include "targets/surface/curved/cells.h"

namespace sdot {
namespace {

constexpr double outline_error = 1e-3;  // of a piece's width

// The closed polygons of a piece. Its arcs share their ends to the last bit.
std::vector<Polygon> loops_of(const CurvedPieces& piece) {
  double area = 0, perimeter = tiny;
  for (int a = 0; a < count(piece.arcs); ++a)
    area += piece.sums[a].area / piece.sheet.size_per_area,
        perimeter += norm(piece.arcs[a].end - piece.arcs[a].start);
  const double error = outline_error * std::abs(area) / perimeter;
  std::vector<Polygon> loops;
  std::vector<CurvedArc> left = piece.arcs;
  for (auto next = left.end(); !left.empty();) {
    if (next == left.end()) next = left.begin(), loops.emplace_back();
    const CurvedArc arc = *next;
    *next = left.back(), left.pop_back();
    const int parts = std::clamp<double>(std::ceil(std::sqrt(arc.bulge() / (error + tiny))), 1, 32);
    for (int k = 0; k < parts; ++k) loops.back().push_back(arc.at(1.0 * k / parts)[0]);
    next =
        std::find_if(left.begin(), left.end(), [&](auto& other) { return other.start == arc.end; });
  }
  return loops;
}

// Between the heights of neighbouring corners, the loops bound trapezoids.
void add_triangles(const std::vector<Polygon>& loops, const Sheet& sheet,
                   std::vector<Vec3>& found) {
  const auto is_convex = [](const Polygon& loop) {
    for (int k = 0, n = count(loop); k < n; ++k)
      if (cross(loop[(k + 1) % n] - loop[0], loop[(k + 2) % n] - loop[0]) < 0) return false;
    return true;
  };
  const auto add = [&](Vec2 a, Vec2 b, Vec2 c) {
    if (cross(b - a, c - a) > 0)
      for (const Vec2 corner : {a, b, c}) found.push_back(sheet.place(corner));
  };
  if (count(loops) == 1 && is_convex(loops[0])) {  // as seen from its first corner
    for (int k = 2; k < count(loops[0]); ++k) add(loops[0][0], loops[0][k - 1], loops[0][k]);
    return;
  }
  Values heights;
  for (const Polygon& loop : loops)
    for (const Vec2 corner : loop) heights.push_back(corner.y);
  std::sort(heights.begin(), heights.end());
  for (int k = 1; k < count(heights); ++k) {
    const double low = heights[k - 1], high = heights[k];
    std::vector<std::array<double, 3>> sides;  // x in the middle, at the bottom and at the top
    for (const Polygon& loop : loops) {
      for (int l = 0; l < count(loop) && low < high; ++l) {
        const Vec2 a = loop[l], b = loop[(l + 1) % count(loop)];
        if (std::min(a.y, b.y) > low || std::max(a.y, b.y) < high) continue;
        const auto x = [&](double y) { return a.x + (y - a.y) / (b.y - a.y) * (b.x - a.x); };
        sides.push_back({x((low + high) / 2), x(low), x(high)});
      }
    }
    std::sort(sides.begin(), sides.end());
    for (int l = 0; l + 1 < count(sides); l += 2) {
      add({sides[l][1], low}, {sides[l + 1][1], low}, {sides[l + 1][2], high});
      add({sides[l][1], low}, {sides[l + 1][2], high}, {sides[l][2], high});
    }
  }
}

}  // namespace

std::vector<std::vector<Vec3>> CurvedCells::outlines(ThreadPool& pool) const {
  std::vector<std::vector<Vec3>> cells(size_);
  if (!surface_.is_one_sheet) {
    using Pieces = std::vector<std::pair<int, std::vector<Vec3>>>;
    const auto add = [](Pieces& found, const CurvedPieces& piece, FanRule&,
                        const std::vector<int>& ids) {
      std::vector<Vec3>& corners = found.emplace_back(ids[piece.site()], 0).second;
      if (!piece.sheet.is_segment) return add_triangles(loops_of(piece), piece.sheet, corners);
      for (const CurvedArc& arc : piece.arcs)
        if (arc.start.x < arc.end.x)
          corners.insert(corners.end(), {piece.sheet.place(arc.start), piece.sheet.place(arc.end)});
    };
    for (const Pieces& found : sweep<Pieces>(pool, add))
      for (const auto& [i, corners] : found)
        cells[i].insert(cells[i].end(), corners.begin(), corners.end());
    return cells;
  }

  // Each cell is made again as a whole, against its neighbours in all faces.
  using Neighbours = std::vector<std::pair<int, int>>;
  const auto add = [](Neighbours& found, const CurvedPieces& piece, FanRule&,
                      const std::vector<int>& ids) {
    for (const CurvedArc& arc : piece.arcs)
      found.push_back(
          {ids[piece.site()],
           ids[arc.rival < 0 || piece.is_on_ball(arc) ? piece.site() : piece.rival_of(arc)]});
  };
  std::vector<std::vector<Site3>> rivals(size_);
  for (const Neighbours& found : sweep<Neighbours>(pool, add)) {
    for (const auto& [copy, other] : found) {
      std::vector<Site3>& known = rivals[site_of(copy)];
      if (known.empty()) known.push_back(sites_[site_of(copy)]);
      const Site3& rival = sites_[site_of(other)];
      const Vec3 place = rival.position + (shift_of(other) - shift_of(copy));
      if (site_of(other) != site_of(copy) &&
          std::none_of(known.begin(), known.end(),
                       [&](const Site3& site) { return site.position == place; }))
        known.push_back({place, rival.weight});
    }
  }
  const auto [low, size, periodic] = surface_.frame.box;
  pool.for_ranges(size_, 16,
                  [&, box = Box2{{low.x, low.y}, {size.x, size.y}, {periodic[0], periodic[1]}}](
                      int begin, int end) {
                    CurvedPieces piece(surface_, tiling_, accuracy_);
                    surface_.lay_out(*tree_, 0, piece.sheet);
                    for (int i = begin; i < end; ++i) {
                      const Vec2 foot{sites_[i].position.x, sites_[i].position.y};
                      reach_of(box, foot, piece.sheet.corners);
                      piece.sites = rivals[i], piece.enter();
                      if (rivals[i].empty() || !piece.make(0, foot)) continue;
                      // A cell in several parts is one polygon that goes to each of the others and
                      // back.
                      for (const Polygon& loop : loops_of(piece)) {
                        const bool is_first = cells[i].empty();
                        if (!is_first) cells[i].push_back(cells[i][0]);
                        for (const Vec2 corner : loop)
                          cells[i].push_back(piece.sheet.place(corner));
                        if (!is_first) cells[i].push_back(piece.sheet.place(loop[0]));
                      }
                      if (surface_.frame.flipped[0] != surface_.frame.flipped[1])
                        std::reverse(cells[i].begin(), cells[i].end());
                    }
                  });
  return cells;
}

}  // namespace sdot
