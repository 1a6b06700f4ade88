// A power diagram, stored as its dual: the regular triangulation of the sites (Aurenhammer 1987),
// in half-edges.
//
// Along a bounded axis, far "ghost" sites close off every cell without reaching the box. Along a
// periodic axis the triangulation is glued to itself, and an edge says how many periods it spans.
// Coordinates are then given in the frame of a site: the one in which it keeps its own position.
#pragma once

#include <climits>
#include <cstdint>
#include <optional>

#include "base/buffer.h"
#include "base/thread_pool.h"
#include "diagrams/polygon.h"

namespace sdot {

// Beyond this many box sizes, which only a cloud that cannot be rescaled reaches, facets and
// vertices are computed in exact arithmetic.
inline constexpr double distant = 1e3;

struct Periods {
  std::int16_t x = 0, y = 0;

  bool any() const { return x | y; }
  Periods operator-() const { return {std::int16_t(-x), std::int16_t(-y)}; }
  Periods operator+(Periods b) const { return {std::int16_t(x + b.x), std::int16_t(y + b.y)}; }
};

// Half-edges 3t, 3t + 1 and 3t + 2 run counter-clockwise around triangle t.
struct HalfEdge {
  int origin;
  int twin;  // −1 on the hull, which only ghosts touch
  Periods span;
};

// Without branches, which would be mispredicted a third of the time.
inline int next(int edge) { return edge + 1 - 3 * (unsigned(edge) % 3 == 2); }
inline int previous(int edge) { return edge - 1 + 3 * (unsigned(edge) % 3 == 0); }

// Some sites that follow each other. A thread may change the triangles that have no other corners.
struct Range {
  int begin = 0, end = INT_MAX;

  bool has(int i) const { return i >= begin && i < end; }
};

class PowerDiagram {
 public:
  // Triangulates with CGAL. `reach` bounds the coordinates of every site, now or added later.
  // Sites that CGAL finds hidden are put in all the same if `keep_hidden` is set. The result may
  // need flips before it is regular: see `flips.h`.
  PowerDiagram(const Box2& box, std::vector<Site2> sites, double reach, bool keep_hidden,
               ThreadPool& pool);

  // The triangulation of `coarse` with more sites put in. Its site k is sites[kept[k]], and is
  // close to sites `cluster` k to `cluster` (k + 1).
  PowerDiagram(const PowerDiagram& coarse, std::vector<Site2> sites, const std::vector<int>& kept,
               int cluster, ThreadPool& pool);

  // This triangulation, moved along with sites that have moved a little: site k here becomes
  // sites[now[k]]. Returns nothing where starting afresh is the better way.
  std::optional<PowerDiagram> moved_to(const Box2& box, const std::vector<Site2>& sites,
                                       const std::vector<int>& now, double reach,
                                       ThreadPool& pool) const;

  // Whether the half-edges fit together, in counter-clockwise triangles.
  bool is_valid() const;

  const Box2& box() const { return box_; }
  double extent() const { return extent_; }  // bounds the coordinates of sites and vertices
  int size() const { return size_; }
  int half_edges() const { return count(edges_); }
  bool is_ghost(int i) const { return i >= size_; }
  bool contains(int i) const { return spokes_[i] >= 0; }

  const Site2& site(int i) const { return sites_[i]; }
  void set_weight(int i, Weight weight) { sites_[i].weight = weight; }
  // Call after changing weights, to keep the ghosts' cells bounded away from the box.
  void level_ghosts();

  int origin(int edge) const { return edges_[edge].origin; }
  int target(int edge) const { return edges_[next(edge)].origin; }
  int twin(int edge) const { return edges_[edge].twin; }
  bool wraps(int edge) const { return edges_[edge].span.any(); }
  bool spans_seam(int triangle) const { return wraps(3 * triangle) || wraps(3 * triangle + 1); }
  Vec2 offset(int edge) const { return length_of(edges_[edge].span); }

  // The other two corners of an edge's triangle, in the frame of its origin.
  Site2 ahead(int edge) const { return moved(target(edge), edges_[edge].span); }
  Site2 apex(int edge) const { return moved(origin(previous(edge)), -edges_[previous(edge)].span); }
  // The far corner of the triangle on the other side, in the same frame.
  Site2 across(int edge) const { return ahead(next(twin(edge))); }

  // Visits the spokes of a site that is no ghost: the half-edges that leave it, counter-clockwise.
  template <class Visit>
  void for_spokes(int i, Visit visit) const {
    const int first = spokes_[i];
    if (first < 0) return;
    int edge = first;
    do {
      visit(edge);
      edge = twin(previous(edge));
    } while (edge != first);
  }

  // Where the three cells of a triangle meet, in the frame of its first corner.
  Vec2 vertex(int triangle) const;
  void find_vertices(Buffer<Vec2>& vertices, ThreadPool& pool) const;
  // What takes the frame of a triangle's first corner to the frame of this edge's origin.
  Vec2 frame_of(int edge) const {
    if (!box_.wraps()) return {};
    // Few edges wrap, so asking that before the corner keeps the branch predictable.
    const int corner = edge % 3, link = edge - (corner == 1);
    if (!wraps(link) || corner == 0) return {};
    return corner == 1 ? -1 * offset(link) : offset(link);
  }

  // The cell of a site, clipped to the box along bounded axes.
  Polygon cell(int i) const;

  // A half-edge whose triangle holds a point, and that point in the frame of the edge's origin.
  struct Location {
    int edge;
    Vec2 point;
  };
  // The edge is −1 if the walk there would leave a range.
  Location locate(Vec2 point, int near_site, Range within = {}) const;

  // The site whose cell holds a point of the box.
  int owner(Vec2 point, int near_site) const;

  // Swaps an edge for the other diagonal of its two triangles. Afterwards the four sides are
  // `edge`, `previous(edge)`, the former twin and the half-edge before that.
  void flip(int edge);

 private:
  Vec2 length_of(Periods span) const { return {span.x * box_.size.x, span.y * box_.size.y}; }
  Periods periods_in(Vec2 length) const;
  Site2 moved(int i, Periods span) const {
    Site2 copy = sites_[i];
    if (span.any()) copy.position += length_of(span);
    return copy;
  }
  void add_ghosts();
  void glue_hull();
  void sort_triangles(ThreadPool& pool);
  void insert(int i, int near_site);
  // With the first half-edges of two unused triangles. It does nothing if it would leave the range.
  void insert(int i, int near_site, std::array<int, 2> room, Range within);
  bool remove(int i);
  bool is_upright(int edge) const;
  static double least_extent(const Box2& box, double reach);

  Box2 box_;
  double extent_;
  int size_;
  std::vector<Site2> sites_;  // then the ghosts
  Buffer<HalfEdge> edges_;
  std::vector<int> spokes_;  // one half-edge leaving each site
  std::vector<int> unused_;  // the first half-edges of triangles that `remove` has freed
};

// Site b has the lower power where x·(b − a) exceeds this.
double bisector_offset(const Site2& a, const Site2& b);

// The part of the box where `site` has a lower power than all of its neighbours.
void cell_among(const Box2& box, const Site2& site, const std::vector<Site2>& neighbours,
                Polygon& cell, Polygon& scratch);

}  // namespace sdot
