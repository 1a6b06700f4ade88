#include "diagrams/flips.h"

namespace sdot {

std::vector<int> irregular_edges(const Diagram& diagram, Team& team) {
  return team.collect(diagram.half_edges() / 3, [&](int begin, int end, std::vector<int>& found) {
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
    in_lanes([&](const auto& zeros) {
      using Lanes = std::decay_t<decltype(zeros)>;
      for (int first = 0; first < size; first += width_of<Lanes>) {
        const auto corner = [&](int k) {
          return corners_of<Lanes>([&](int lane) -> const Site2& {
            return diagram.site(quads[std::min(first + lane, size - 1)].sites[k]);
          });
        };
        const PowerTest<Lanes> test(corner(0), corner(1), corner(2), corner(3));
        const Lanes margin = test.value - test.error;
        std::memcpy(&margins[first], &margin, sizeof margin);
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

std::vector<int> flip_to_regular(Diagram& diagram, Team& team) {
  std::vector<int> queue = irregular_edges(diagram, team), hidden;
  for (long steps = 1; !queue.empty(); ++steps) {
    if (steps % 4096 == 0) team.check();
    const int edge = queue.back();
    queue.pop_back();
    if (is_regular(diagram, edge)) continue;
    if (const int i = flip_or_find_hidden(diagram, edge, queue); i >= 0) hidden.push_back(i);
  }
  return hidden;
}

}  // namespace sdot
