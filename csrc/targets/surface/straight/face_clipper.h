// Clips faces into the pieces that each site owns, and hands those to a `PieceVisitor`.
#pragma once

#include "targets/surface/straight/balls.h"
#include "targets/surface/straight/closed_forms.h"
#include "targets/surface/straight/strip_clipper.h"
#include "targets/surface/tiling.h"

namespace sdot {

template <class Own>
class FaceClipper {
 public:
  FaceClipper(const Tiling& tiling, Own visitor) : tiling_(tiling), visitor_(std::move(visitor)) {}
  FaceClipper(const FaceClipper&) = delete;

  // The visitor is given sites by their place among the tile's candidates. The first wins a tie.
  void operator()(int tile) {
    const std::vector<int>& ids = tiling_.tile(tile).candidates;
    candidates_.ids = ids.data();
    visitor_.open(tile, ids);
    WithinBalls trimmed(candidates_, visitor_);
    tiling_.has_balls ? sweep(tile, trimmed) : sweep(tile, visitor_);
    visitor_.close(tile, ids);
  }

 private:
  template <class Visitor>
  void sweep(int tile, Visitor& visitor) {
    walker_.walk(tile, [&](const Node& node, const Culler::List& list) {
      if (visitor.handles_node(node, list)) return true;
      if (list.size == 1)
        for (int face = node.begin; face < node.end; ++face) visitor.whole(face, list.owner);
      else if (!node.children)
        clip_leaf(node, list, visitor);
      return list.size == 1 || !node.children;
    });
  }

  template <class Visitor>
  void clip_leaf(const Node& node, const Culler::List& list, Visitor& visitor) {
    unsigned left = (1 << (node.end - node.begin)) - 1;
    const EightFaces& faces = tree_.leaves[node.data];
    if (tree_.corners == 2 || !Visitor::takes_leaves)
      leaf_clipper_.cull(culler_, list, faces);
    else if constexpr (Visitor::takes_leaves)
      left &= leaf_clipper_.clip(culler_, list, faces, visitor.sums);
    if (left && count(ids_) < list.size) ids_.resize(2 * list.size);
    for (; left; left &= left - 1) {
      const int lane = __builtin_ctz(left);
      clip_face(node.begin + lane, leaf_clipper_.sites_of(lane, ids_.data()), visitor);
    }
  }

  // Among the first of `ids_`.
  template <class Visitor>
  void clip_face(int face, int size, Visitor& visitor) {
    constexpr int least_for_strips = 8;  // with fewer sites, sorting them does not pay
    if (size == 1) return visitor.whole(face, ids_[0]);
    if (clip_in_closed_form(candidates_, face, ids_.data(), size, visitor)) return;
    if (tree_.corners == 3 && size >= least_for_strips)
      return strip_clipper_.clip(face, ids_.data(), size, polygon_clipper_, visitor);
    polygon_clipper_.clip(face, ids_.data(), size, visitor);
  }

  const Tiling& tiling_;
  const Bvh& tree_ = tiling_.tree;
  Own visitor_;
  Candidates candidates_{tree_, tiling_.sites, nullptr};
  Culler culler_;
  TileWalker walker_{tiling_, culler_};
  PolygonClipper polygon_clipper_{candidates_};
  StripClipper strip_clipper_{candidates_};
  LeafClipper leaf_clipper_;
  std::vector<int> ids_;
};

// Hands the pieces of the listed tiles, or of all, to copies of a visitor.
template <class Visitor>
void sweep(const Tiling& tiling, const Visitor& visitor, ThreadPool& pool,
           const std::vector<int>& listed = {}) {
  tiling.for_tiles(listed.empty() ? up_to(tiling.size()) : listed, pool,
                   [&] { return FaceClipper(tiling, visitor); });
}

}  // namespace sdot
