#include "diagrams/power_diagram.h"

#include <stdexcept>
#include <utility>

#include "base/by_rows.h"
#include "diagrams/kernel.h"

namespace sdot {

double bisector_offset(const Site2& a, const Site2& b) {
  const Vec2 normal = b.position - a.position;
  if (max_norm(a.position) + max_norm(normal) > distant) return exact_bisector_offset(a, b);
  return lift(a, b) / 2 + dot(normal, a.position);
}

PowerDiagram::PowerDiagram(const Box2& box, std::vector<Site2> sites, double reach,
                           bool keep_hidden, ThreadPool& pool)
    : box_(box),
      extent_(4.0 / 3 * least_extent(box, reach)),
      size_(count(sites)),
      sites_(std::move(sites)) {
  add_ghosts();
  level_ghosts();
  spokes_.assign(sites_.size(), -1);

  // CGAL gets one rectangle. Its corners are the ghosts and their periodic copies; on a torus they
  // are four copies of the heaviest site, which no other can hide.
  std::vector<int> sources;
  std::vector<Periods> moves;
  int anchor = size_;
  if (count(sites_) == size_) {
    const auto lighter = [](const Site2& a, const Site2& b) {
      return a.weight.high < b.weight.high;
    };
    anchor =
        static_cast<int>(std::max_element(sites_.begin(), sites_.end(), lighter) - sites_.begin());
  }
  for (int i = anchor; i < (is_ghost(anchor) ? count(sites_) : anchor + 1); ++i) {
    for (std::int16_t x = 0; x <= box.periodic[0]; ++x) {
      for (std::int16_t y = 0; y <= box.periodic[1]; ++y) {
        sources.push_back(i);
        moves.push_back({x, y});
      }
    }
  }
  const Vec2 corner = sites_[anchor].position;
  std::vector<bool> on_seam(size_);
  for (int i = 0; i < size_; ++i) {
    const Periods move =
        -periods_in(box.periods_between(corner + 0.5 * box.size, sites_[i].position));
    const Vec2 inset = moved(i, move).position - corner;
    for (int k : {0, 1})
      if (box.periodic[k] && (inset[k] <= 0 || inset[k] >= box.size[k])) on_seam[i] = true;
    if (on_seam[i]) continue;
    sources.push_back(i);
    moves.push_back(move);
  }
  std::vector<Site2> unfolded(sources.size());
  for (int k = 0; k < count(sources); ++k) unfolded[k] = moved(sources[k], moves[k]);

  const std::vector<Triangle> triangles = regular_triangulation(unfolded, pool);
  edges_.reserve(6 * sites_.size());
  for (int t = 0; t < count(triangles); ++t) {
    for (int k = 0; k < 3; ++k) {
      const int from = triangles[t].corners[k], to = triangles[t].corners[(k + 1) % 3];
      int opposite = -1;
      if (const int other = triangles[t].neighbours[(k + 2) % 3]; other >= 0) {
        const auto& corners = triangles[other].corners;
        opposite = 3 * other + (corners[1] == to) + 2 * (corners[2] == to);
      }
      spokes_[sources[from]] = half_edges();
      edges_.push_back({sources[from], opposite, moves[to] + -moves[from]});
    }
  }
  if (box.wraps()) glue_hull();

  for (int i = 0, near_site = anchor; i < size_; ++i) {
    pool.check_sometimes(i);
    if (!contains(i) && (keep_hidden || on_seam[i])) insert(i, near_site);
    if (contains(i)) near_site = i;
  }
  sort_triangles(pool);
}

PowerDiagram::PowerDiagram(const PowerDiagram& coarse, std::vector<Site2> sites,
                           const std::vector<int>& kept, int cluster, ThreadPool& pool)
    : box_(coarse.box_), extent_(coarse.extent_), size_(count(sites)), sites_(std::move(sites)) {
  sites_.insert(sites_.end(), coarse.sites_.begin() + coarse.size_, coarse.sites_.end());
  level_ghosts();
  const auto finer = [&](int k) { return coarse.is_ghost(k) ? k - coarse.size_ + size_ : kept[k]; };
  const int known = coarse.half_edges();
  spokes_.assign(sites_.size(), -1), edges_.resize(known + 6 * (size_ - coarse.size_));
  pool.for_each(count(coarse.spokes_), [&](int k) { spokes_[finer(k)] = coarse.spokes_[k]; });
  const auto copy = [&](int edge) {
    (edges_[edge] = coarse.edges_[edge]).origin = finer(coarse.origin(edge));
  };
  pool.for_each(known, copy, 6 * block_size);
  // Each block of sites puts in those whose walks stay among its own. The others go on to larger
  // blocks, and last to the whole. Each site has its place for two more triangles.
  for (long block = 2 * block_size;; block *= 3) {
    const bool is_whole = block >= size_;
    pool.for_ranges(size_, int(std::min<long>(block, size_)), [&](int begin, int end) {
      const Range within = is_whole ? Range{} : Range{begin, end};
      for (int i = begin; i < end; ++i) {
        pool.check_sometimes(i);
        if (contains(i)) continue;
        const int near = kept[i / cluster], room = known + 6 * (i - i / cluster - (near < i));
        insert(i, near, {room, room + 3}, within);
      }
    });
    if (is_whole) break;
  }
  sort_triangles(pool);
}

// Any nearer, and a ghost could own a corner of the box.
double PowerDiagram::least_extent(const Box2& box, double reach) {
  return 3 * std::max({reach, max_norm(box.low), max_norm(box.high())});
}

void PowerDiagram::add_ghosts() {
  if (box_.periodic[0] && box_.periodic[1]) return;
  const auto places = [&](int k) {
    return box_.periodic[k] ? std::vector{box_.snap(box_.low)[k]} : std::vector{-extent_, extent_};
  };
  for (const double x : places(0))
    for (const double y : places(1)) sites_.push_back({{x, y}, {}});
}

void PowerDiagram::level_ghosts() {
  double heaviest = -infinity;
  for (int i = 0; i < size_; ++i) heaviest = std::max(heaviest, sites_[i].weight.high);
  for (int i = size_; i < count(sites_); ++i) sites_[i].weight = {heaviest, 0};
}

void PowerDiagram::glue_hull() {
  std::vector<int> hull;
  for (int edge = 0; edge < half_edges(); ++edge)
    if (twin(edge) < 0) hull.push_back(edge);
  for (const int a : hull)
    for (const int b : hull)
      if (origin(a) == target(b) && origin(b) == target(a) &&
          !(edges_[a].span + edges_[b].span).any())
        edges_[a].twin = b;
}

// Puts triangles in the order of their sites, so that every pass runs through memory in step.
void PowerDiagram::sort_triangles(ThreadPool& pool) {
  const int triangles = half_edges() / 3;
  const auto for_triangles = by_rows<int>(triangles, count(sites_), pool, [&](int t, auto&& emit) {
    emit(std::min({origin(3 * t), origin(3 * t + 1), origin(3 * t + 2)}), t);
  });
  Buffer<int> places(triangles);
  std::vector<int> starts(sites_.size() + 1);
  for_triangles([&](int i, int) { ++starts[i + 1]; });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  for_triangles([&](int i, int t) { places[t] = starts[i]++; });
  const auto sorted = [&](int edge) { return edge < 0 ? edge : 3 * places[edge / 3] + edge % 3; };
  Buffer<HalfEdge> edges(edges_.size());
  pool.for_each(
      half_edges(),
      [&](int edge) {
        edges[sorted(edge)] = {origin(edge), sorted(twin(edge)), edges_[edge].span};
      },
      6 * block_size);
  pool.for_each(count(spokes_), [&](int i) { spokes_[i] = sorted(spokes_[i]); });
  edges_ = std::move(edges);
  SDOT_ASSERT(is_valid());
}

bool PowerDiagram::is_valid() const {
  for (int edge = 0; edge < half_edges(); ++edge) {
    const int other = twin(edge);
    if (other < 0 ? !is_ghost(origin(edge)) : twin(other) != edge || origin(other) != target(edge))
      return false;
    if (orientation(site(origin(edge)).position, ahead(edge).position, apex(edge).position) <= 0)
      return false;
  }
  for (int i = 0; i < count(spokes_); ++i)
    if (contains(i) && origin(spokes_[i]) != i) return false;
  return true;
}

Periods PowerDiagram::periods_in(Vec2 length) const {
  if (!box_.wraps()) return {};
  return {static_cast<std::int16_t>(std::lround(length.x / box_.size.x)),
          static_cast<std::int16_t>(std::lround(length.y / box_.size.y))};
}

void PowerDiagram::insert(int i, int near_site) {
  std::array<int, 2> room{half_edges(), half_edges() + 3};
  if (unused_.empty())
    edges_.resize(edges_.size() + 6);
  else
    for (int& first : room) first = unused_.back(), unused_.pop_back();
  insert(i, near_site, room, {});
}

void PowerDiagram::insert(int i, int near_site, std::array<int, 2> room, Range within) {
  const auto [first, point] = locate(sites_[i].position, near_site, within);
  if (first < 0) return;
  const int sides[] = {first, next(first), previous(first)};
  const HalfEdge old[] = {edges_[sides[0]], edges_[sides[1]], edges_[sides[2]]};
  const Vec2 corners[] = {site(old[0].origin).position, ahead(first).position,
                          apex(first).position};
  int on_side = 0;
  while (on_side < 3 && orientation(corners[on_side], corners[(on_side + 1) % 3], point) != 0)
    ++on_side;
  if (on_side < 3 && within.end < INT_MAX) return;  // the flip would touch another triangle
  const Periods to_site = periods_in(point - sites_[i].position);
  const Periods inward[] = {to_site, to_site + -old[0].span, to_site + old[2].span};

  // Each side of the triangle becomes the base of a new one.
  const int bases[] = {first, room[0], room[1]};
  for (int k = 0; k < 3; ++k) {
    const int base = bases[k], after = (k + 1) % 3, before = (k + 2) % 3;
    int outer = old[k].twin;
    for (int j = 0; j < 3; ++j)  // on a torus, a triangle can be its own neighbour
      if (old[k].twin == sides[j]) outer = bases[j];
    edges_[base] = {old[k].origin, outer, old[k].span};
    edges_[next(base)] = {old[after].origin, previous(bases[after]), inward[after]};
    edges_[previous(base)] = {i, next(bases[before]), -inward[k]};
    if (outer >= 0) edges_[outer].twin = base;
    spokes_[old[k].origin] = base;
  }
  spokes_[i] = previous(first);
  if (on_side < 3) flip(bases[on_side]);
}

void PowerDiagram::flip(int edge) {
  // Triangles abc and bad become adc and bcd.
  const int mirror = twin(edge), bc = next(edge), ad = next(mirror);
  const HalfEdge old_bc = edges_[bc], old_ad = edges_[ad];
  const int c = origin(previous(edge)), d = origin(previous(mirror));
  const Periods cd = edges_[previous(edge)].span + old_ad.span;
  const auto place = [&](int slot, HalfEdge side) {
    side.twin = side.twin == bc ? mirror : side.twin == ad ? edge : side.twin;
    edges_[slot] = side;
    if (side.twin >= 0) edges_[side.twin].twin = slot;
    spokes_[side.origin] = slot;
  };
  edges_[bc] = {d, ad, -cd};
  edges_[ad] = {c, bc, cd};
  place(edge, old_ad);
  place(mirror, old_bc);
}

Vec2 PowerDiagram::vertex(int triangle) const {
  std::array corners{corner_of(site(origin(3 * triangle))), corner_of(ahead(3 * triangle)),
                     corner_of(apex(3 * triangle))};
  const auto [x, y] = power_centre(corners);
  const Site2 a = site_of(corners[0]), b = site_of(corners[1]), c = site_of(corners[2]);
  if (extent_ > distant &&
      max_norm(a.position) + max_norm(b.position - a.position) + max_norm(c.position - a.position) >
          distant) {
    const Vec2 place = exact_power_centre(a, b, c);
    if (std::isfinite(place.x + place.y)) return place;
  }
  return {x, y};
}

void PowerDiagram::find_vertices(Buffer<Vec2>& vertices, ThreadPool& pool) const {
  vertices.resize(half_edges() / 3);
  pool.for_ranges(count(vertices), block_size, [&](int begin, int end) {
    int done = begin;
    vectorised([&](auto lanes) {
      using Lanes = decltype(lanes);
      constexpr int width = Lanes::width;
      for (int t = begin; t + width <= end && extent_ <= distant; done = t += width) {
        const HalfEdge* const edges = &edges_[3 * t];
        const auto corner = [&](int k) {
          return corners_of<Lanes>(
              [&](int lane) -> const Site2& { return site(edges[3 * lane + k].origin); });
        };
        std::array corners{corner(0), corner(1), corner(2)};
        const auto place = power_centre(corners);
        for (int lane = 0; lane < width; ++lane)
          vertices[t + lane] = {place[0][lane], place[1][lane]};
      }
    });
    for (int t = box_.wraps() ? begin : done; t < end; ++t)
      if (t >= done || spans_seam(t)) vertices[t] = vertex(t);
  });
}

PowerDiagram::Location PowerDiagram::locate(Vec2 point, int near_site, Range within) const {
  int edge = spokes_[near_site];
  point = box_.copy_nearest(site(near_site).position, point);
  // A stochastic walk (Devillers, Pion and Teillaud 2002): trying the sides in a varying order
  // keeps it from circling. The generator is that of Numerical Recipes.
  const long max_steps = 100L * half_edges();  // it seldom enters a triangle twice
  std::uint32_t random = 1;
  for (long steps = 0; steps < max_steps; ++steps, random = random * 1664525 + 1013904223) {
    if (within.end < INT_MAX && !(within.has(origin(edge)) && within.has(target(edge)) &&
                                  within.has(origin(previous(edge)))))
      return {-1, {}};
    if (random >> 31) {
      point -= offset(edge);
      edge = next(edge);
    }
    int tried = 0;
    for (; tried < 3 && orientation(site(origin(edge)).position, ahead(edge).position, point) >= 0;
         ++tried) {
      point -= offset(edge);
      edge = next(edge);
    }
    if (tried == 3) return {edge, point};
    if (twin(edge) < 0) throw std::logic_error("a site lies beyond the ghosts");
    edge = next(twin(edge));
  }
  throw std::logic_error("a walk in the triangulation does not end");
}

int PowerDiagram::owner(Vec2 point, int near_site) const {
  // A site that does not own the point has a neighbour with a lower power there.
  for (int i = near_site, steps = 0; steps <= size_; ++steps) {
    const Vec2 x = box_.copy_nearest(site(i).position, point) - site(i).position;
    int best = i;
    double best_gain = 0;
    for_spokes(i, [&](int edge) {
      const Site2 other = ahead(edge);
      const double gain = 2 * dot(x, other.position - site(i).position) - lift(site(i), other);
      if (gain > best_gain && !is_ghost(target(edge)) && target(edge) != near_site) {
        best = target(edge);
        best_gain = gain;
      }
    });
    if (best == i) return i;
    near_site = std::exchange(i, best);
  }
  return near_site;  // rounding has led in a circle, among cells that all touch the point
}

Polygon PowerDiagram::cell(int i) const {
  Polygon polygon, scratch;
  if (!contains(i)) return polygon;
  std::vector<Site2> neighbours;
  for_spokes(i, [&](int edge) { neighbours.push_back(ahead(edge)); });
  cell_among(box_, site(i), neighbours, polygon, scratch);
  return polygon;
}

void cell_among(const Box2& box, const Site2& site, const std::vector<Site2>& neighbours,
                Polygon& cell, Polygon& scratch) {
  reach_of(box, site.position, cell);
  for (const Site2& neighbour : neighbours) {
    clip(cell, neighbour.position - site.position, bisector_offset(site, neighbour), scratch);
    cell.swap(scratch);
    if (cell.empty()) return;
  }
}

}  // namespace sdot
