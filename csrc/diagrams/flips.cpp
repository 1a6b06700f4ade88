#include "diagrams/flips.h"

#include "diagrams/kernel.h"

namespace sdot {
namespace {

constexpr int least_shared_flips = 32;  // fewer are not worth sharing out among threads

bool is_regular(const PowerDiagram& diagram, int edge) {
  return diagram.twin(edge) < 0 ||
         power_side(diagram.site(diagram.origin(edge)), diagram.ahead(edge), diagram.apex(edge),
                    diagram.across(edge)) >= 0;
}

// The end of an edge at which its two triangles together are not convex, or −1.
int reflex_end(const PowerDiagram& diagram, int edge) {
  const Vec2 apex = diagram.apex(edge).position, across = diagram.across(edge).position;
  if (orientation(diagram.site(diagram.origin(edge)).position, across, apex) <= 0)
    return diagram.origin(edge);
  return orientation(diagram.ahead(edge).position, apex, across) <= 0 ? diagram.target(edge) : -1;
}

// Touches only the sites in the range. Returns the edges that it could not deal with.
std::vector<int> flip_within(PowerDiagram& diagram, std::vector<int> queue, Range within,
                             Flags& changed, ThreadPool& pool) {
  const auto is_within = [&](int i) { return within.has(i); };
  std::vector<int> left;
  for (long steps = 1; !queue.empty(); ++steps) {
    pool.check_sometimes(steps);
    const int edge = queue.back(), twin = diagram.twin(edge);
    queue.pop_back();
    if (twin < 0) continue;
    const int corners[] = {diagram.origin(edge), diagram.target(edge),
                           diagram.origin(previous(edge)), diagram.origin(previous(twin))};
    const bool may_touch = std::all_of(corners, corners + 4, is_within);
    if (may_touch && is_regular(diagram, edge)) continue;
    if (!may_touch || reflex_end(diagram, edge) >= 0) {
      left.push_back(edge);
      continue;
    }
    diagram.flip(edge);
    queue.insert(queue.end(), {edge, previous(edge), twin, previous(twin)});
    for (const int i : corners)
      if (!diagram.is_ghost(i)) changed[i] = 1;
  }
  return left;
}

}  // namespace

std::vector<int> irregular_edges(const PowerDiagram& diagram, ThreadPool& pool) {
  return pool.collect(diagram.half_edges() / 3, [&](int begin, int end, std::vector<int>& found) {
    // Each edge once, with its ends and the corners to either side.
    struct Quad {
      int edge;
      std::array<int, 4> sites;
    };
    std::array<Quad, 3 * block_size + 1> quads;
    int size = 0;
    for (int first = 3 * begin; first < 3 * end; first += 3) {
      for (int k = 0; k < 3; ++k) {
        const int edge = first + k, twin = diagram.twin(edge);
        quads[size] = {edge,
                       {diagram.origin(edge), diagram.origin(first + (k + 1) % 3),
                        diagram.origin(first + (k + 2) % 3), twin}};
        size += edge < twin;
      }
    }
    for (int k = 0; k < size; ++k) quads[k].sites[3] = diagram.origin(previous(quads[k].sites[3]));
    std::array<double, 3 * block_size + 8> margins;
    vectorised([&](auto lanes) {
      using Lanes = decltype(lanes);
      for (int first = 0; first < size; first += Lanes::width) {
        const auto corner = [&](int k) {
          return corners_of<Lanes>([&](int lane) -> const Site2& {
            return diagram.site(quads[std::min(first + lane, size - 1)].sites[k]);
          });
        };
        const PowerTest<Lanes> test(corner(0), corner(1), corner(2), corner(3));
        (test.value - test.error).store(&margins[first]);
      }
    });
    // That settles nearly all. The others, and those at a seam, get the exact test.
    const bool wraps = diagram.box().wraps();
    for (int k = 0; k < size; ++k) {
      const int edge = quads[k].edge;
      const bool is_sure =
          margins[k] > 0 &&
          !(wraps && (diagram.spans_seam(edge / 3) || diagram.spans_seam(diagram.twin(edge) / 3)));
      if (!is_sure && !is_regular(diagram, edge)) found.push_back(edge);
    }
  });
}

std::vector<int> flip_edges(PowerDiagram& diagram, std::vector<int> edges, Flags& changed,
                            ThreadPool& pool) {
  const int size = diagram.size();
  // Each block of sites flips its own edges. The last list has those between blocks, which go on to
  // larger ones.
  for (int block = block_size; block < size && count(edges) >= least_shared_flips; block *= 8) {
    std::vector<std::vector<int>> queues(block_count(size, block) + 1);
    const std::vector<int> queue_of = pool.map(count(edges), [&](int k) {
      const int from = diagram.origin(edges[k]), to = diagram.target(edges[k]);
      return std::max(from, to) < size && (from ^ to) < block ? from / block : count(queues) - 1;
    });
    for (int k = 0; k < count(edges); ++k) queues[queue_of[k]].push_back(edges[k]);
    pool.for_ranges(size, block, [&](int begin, int end) {
      auto& queue = queues[begin / block];
      queue = flip_within(diagram, std::move(queue), {begin, end}, changed, pool);
    });
    edges = joined<std::vector<int>>(queues, pool);
  }
  edges = flip_within(diagram, std::move(edges), {}, changed, pool);
  std::vector<int> hidden = pool.collect(count(edges), [&](int begin, int end, auto& found) {
    for (int k = begin; k < end; ++k)
      if (!is_regular(diagram, edges[k])) found.push_back(reflex_end(diagram, edges[k]));
  });
  std::sort(hidden.begin(), hidden.end());
  hidden.erase(std::unique(hidden.begin(), hidden.end()), hidden.end());
  SDOT_ASSERT(diagram.is_valid() && (hidden.empty() || hidden[0] >= 0));
  return hidden;
}

}  // namespace sdot
