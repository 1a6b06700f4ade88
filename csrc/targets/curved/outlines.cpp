// Where curved cells lie: the owners of places, and outlines of straight parts.
#include "targets/curved/cells.h"

namespace sdot {
namespace {

constexpr double outline_error = 1e-3;  // of a cell's width

// The closed polygons of a piece. Its arcs share their ends to the last bit.
std::vector<Polygon> loops_of(const PieceMaker& piece, double error) {
  std::vector<Polygon> loops;
  std::vector<CurvedArc> left = piece.arcs;
  for (auto next = left.end(); !left.empty();) {
    if (next == left.end()) next = left.begin(), loops.emplace_back();
    const CurvedArc arc = *next;
    *next = left.back(), left.pop_back();
    const double bulge =
        norm(arc.end - arc.start) * (std::abs(arc.heights[0]) + std::abs(arc.heights[1])) / 4;
    const int parts = std::clamp<double>(std::ceil(std::sqrt(bulge / (error + tiny))), 1, 32);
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
  std::vector<std::vector<Vec3>> cells(sites_.size());
  const auto loops = [&](const PieceMaker& piece) {
    return loops_of(piece, outline_error * widths_[piece.site]);
  };
  const Surface& surface = *tree_->surface;
  if (!surface.is_image) {
    using Triangles = std::vector<std::pair<int, std::vector<Vec3>>>;
    const auto add = [&](Triangles& found, const PieceMaker& piece) {
      add_triangles(loops(piece), piece.sheet, found.emplace_back(piece.site, 0).second);
    };
    for (const Triangles& found : sweep(scene_, pool, Triangles{}, add))
      for (const auto& [i, corners] : found)
        cells[i].insert(cells[i].end(), corners.begin(), corners.end());
    return cells;
  }
  // Each cell is made again as a whole, against its neighbours in all panels.
  using Pairs = std::vector<std::pair<int, int>>;
  std::vector<std::vector<int>> rivals(sites_.size());
  const auto add = [](Pairs& found, const PieceMaker& piece) {
    for (const CurvedArc& arc : piece.arcs)
      if (arc.rival >= 0) found.push_back({piece.site, piece.rival_of(arc)});
  };
  for (const Pairs& found : sweep(scene_, pool, Pairs{}, add))
    for (const auto& [i, j] : found)
      if (!std::count(rivals[i].begin(), rivals[i].end(), j)) rivals[i].push_back(j);
  const Polygon box = surface.outline(surface.sheet(0));
  pool.for_ranges(count(sites_), 16, [&](int begin, int end) {
    PieceMaker piece(scene_);
    piece.enter(0, box);
    for (int i = begin; i < end; ++i) {
      if (rivals[i].empty() && count(sites_) > 1) continue;
      if (!piece.make(sites_[i], i, widths_[i], rivals[i])) continue;
      // A cell in several parts is one polygon that goes to each of the others and back.
      for (const Polygon& loop : loops(piece)) {
        const bool is_first = cells[i].empty();
        if (!is_first) cells[i].push_back(cells[i][0]);
        for (const Vec2 corner : loop) cells[i].push_back(piece.sheet.place(corner));
        if (!is_first) cells[i].push_back(piece.sheet.place(loop[0]));
      }
    }
  });
  return cells;
}

// The places get a tree of their own, down which the sites are culled as they are for panels.
std::vector<int> CurvedCells::owners(const std::vector<Vec3>& places, ThreadPool& pool) const {
  const std::vector<int> order = kd_order(places, pool);
  std::vector<int> found(places.size());
  const auto descend = [&](const auto& self, int begin, int end, const std::vector<int>& sites) {
    PanelNode node;
    for (int k = begin; k < end; ++k) node.centre += places[order[k]] / (end - begin);
    for (int k = begin; k < end; ++k)
      node.radius = std::max(node.radius, norm(places[order[k]] - node.centre) + 4 * epsilon);
    std::vector<int> kept;
    cull(scene_, node, sites, kept);
    if (end - begin == 1 || count(kept) == 1) {
      for (int k = begin; k < end; ++k) found[order[k]] = kept[0];
      return;
    }
    const int middle = kd_split(begin, end);
    self(self, begin, middle, kept), self(self, middle, end, kept);
  };
  const std::vector<int> all = up_to(count(sites_));
  pool.for_ranges(count(places), 4096, [&](int begin, int end) {
    pool.check();
    descend(descend, begin, end, all);
  });
  return found;
}

}  // namespace sdot
