// Edge flips, which make a triangulation regular again after its weights have changed.
#pragma once

#include "diagrams/diagram.h"
#include "diagrams/kernel.h"

namespace sdot {

inline bool is_regular(const Diagram& diagram, int edge) {
  return diagram.twin(edge) < 0 ||
         power_side(diagram.site(diagram.origin(edge)), diagram.ahead(edge), diagram.apex(edge),
                    diagram.across(edge)) >= 0;
}

std::vector<int> irregular_edges(const Diagram& diagram, Team& team);

// Flips an irregular edge and queues the four around it. If its two triangles are not convex
// together, the site at the dent is hidden by the other three, and is returned instead.
inline int flip_or_find_hidden(Diagram& diagram, int edge, std::vector<int>& queue) {
  const Vec2 apex = diagram.apex(edge).position, across = diagram.across(edge).position;
  if (orientation(diagram.site(diagram.origin(edge)).position, across, apex) <= 0)
    return diagram.origin(edge);
  if (orientation(diagram.ahead(edge).position, apex, across) <= 0) return diagram.target(edge);
  const int twin = diagram.twin(edge);
  diagram.flip(edge);
  queue.insert(queue.end(), {edge, previous(edge), twin, previous(twin)});
  return -1;
}

// Flips alone, for weights that must stay as they are. Returns sites that turn out to be hidden;
// the triangulation is regular if there are none.
std::vector<int> flip_to_regular(Diagram& diagram, Team& team);

}  // namespace sdot
