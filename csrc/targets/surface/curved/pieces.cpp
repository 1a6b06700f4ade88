#include "targets/surface/curved/pieces.h"

namespace sdot {
namespace {

// Along the longest side, over which the third corner lies.
OrientedBox box_around(const Bvh& tree, const Face& face) {
  const int a = longest_edge(face.corners, tree.corners).first;
  const Vec3 along = face.corners[(a + 1) % 3] - face.corners[a];
  Vec3 up = tree.corners == 2 ? Vec3{} : face.corners[(a + 2) % 3] - face.corners[a];
  up -= dot(up, along) / (norm2(along) + tiny) * along;
  return {
      face.corners[a] + 0.5 * (along + up), {0.5 * along, 0.5 * up, {}}, face.at(tree.middle())};
}

}  // namespace

CurvedPieces::CurvedPieces(const Surface& surface, const Tiling& tiling, double accuracy,
                           KnownArcs* of_tiles)
    : surface_(surface),
      tiling_(tiling),
      tree_(tiling.tree),
      accuracy_(accuracy),
      rule_(accuracy),
      bounds_(tiling.cost.bounds()),
      clipper_(static_cast<const CurvedCost&>(tiling.cost).clipper(accuracy, tree_.corners == 2)),
      walker_(tiling, *bounds_),
      of_tiles_(of_tiles) {}

void CurvedPieces::sweep(int tile, const std::function<void()>& visit,
                         const std::function<bool(int, double, double)>& takes) {
  const auto is_taken = [&](const Bounds::List& list, double mass, double size) {
    if (list.size == 1 && !chosen.empty() && !chosen[list.owner]) return true;
    return list.size == 1 && takes && !tiling_.has_balls && takes(list.owner, mass, size);
  };
  walker_.walk(tile_ = tile, [&](const Node& node, const Bounds::List& list) {
    if (is_taken(list, node.mass, node.size)) return true;
    if (node.children) return false;
    EightBoxes boxes;
    boxes.size = node.end - node.begin;
    const bool culls = list.size > 1 && boxes.size > 1;
    for (int k = 0; k < 8 && culls; ++k)
      boxes.set(k, k < boxes.size ? box_around(tree_, tree_.faces[node.begin + k]) : boxes.get(0));
    if (culls) bounds_->cull(list, boxes, of_faces_, 0);
    for (int f = node.begin; f < node.end; ++f) {
      const Bounds::List& of_face = culls ? of_faces_.of[f - node.begin] : list;
      if (!is_taken(of_face, tree_.mass_of(tree_.faces[f]), tree_.sizes[f]))
        make_all(f, of_face, tiling_.tile(tile).candidates, visit);
    }
    return true;
  });
}

// From the owner to its neighbours and on, so that candidates without a piece cost little.
void CurvedPieces::make_all(int face, const Bounds::List& list, const std::vector<int>& ids,
                            const std::function<void()>& visit) {
  surface_.lay_out(tree_, face, sheet);
  members_ = list.begin, sites.clear(), waiting_.clear(), is_seen_.assign(list.size, false);
  const auto note = [&](int k, Vec2 seed) {
    if (!std::exchange(is_seen_[k], true)) waiting_.push_back({k, seed});
  };
  for (int k = 0; k < list.size; ++k) {
    sites.push_back(tiling_.sites[ids[list.begin[k]]]);
    if (chosen.empty() ? list.begin[k] == list.owner : chosen[list.begin[k]])
      note(k, mean_of(sheet.corners));
  }
  enter();
  double missing = tree_.sizes[face];
  for (int next = 0; next < count(waiting_); ++next) {
    const auto [k, seed] = waiting_[next];
    if (make(k, seed)) visit();
    if (!chosen.empty()) continue;
    for (int a = 0; a < count(arcs); ++a) {
      missing -= sums[a].area + arcs[a].noise * std::abs(sums[a].uniform_jacobian);
      if (arcs[a].rival >= 0 && !is_on_ball(arcs[a])) note(arcs[a].rival, arcs[a].start);
    }
    // Balls need not touch, and a cell that is thinner than rounding may hide the ones behind it.
    if (next + 1 == count(waiting_) &&
        missing > std::max(100 * accuracy_, 1e-9) * tree_.sizes[face])
      for (int other = 0; other < list.size; ++other) note(other, seed);
  }
}

bool CurvedPieces::make(int site, Vec2 seed) {
  clipper_->clip(own = site, seed, tiling_.has_balls, arcs);
  sums.clear();
  for (const CurvedArc& arc : arcs) {
    const auto id_of = [&](int k) { return tiling_.tile(tile_).candidates[members_[k]]; };
    sums.push_back(
        of_tiles_ && arc.rival >= 0 && !is_on_ball(arc)
            ? of_tiles_[tile_].sum(rule_, sheet, arc, id_of(own), id_of(arc.rival), tiling_.sites)
            : rule_.sum(sheet, arc));
  }
  return !arcs.empty();
}

double CurvedPieces::mass(int face, const Site3& site, const int* rivals, int size, Vec3& place) {
  surface_.lay_out(tree_, face, sheet);
  sites = {site};
  for (int k = 0; k < size; ++k) sites.push_back(tiling_.sites[rivals[k]]);
  enter();
  if (!make(0, mean_of(sheet.corners))) return 0;
  double total = 0, rounding = 0;
  for (const ArcSums& along : sums) total += along.mass, rounding += along.rounding;
  place = sheet.place(arcs[0].start);
  return total > rounding ? total : 0;
}

}  // namespace sdot
