// Clips faces into the pieces that each site owns, and hands those to a `PieceVisitor`.
#pragma once

#include <deque>

#include "targets/mesh/closed_forms.h"
#include "targets/mesh/leaf_clipper.h"
#include "targets/mesh/strip_clipper.h"

namespace sdot {

class FaceClipper {
 public:
  explicit FaceClipper(const Bvh& tree)
      : tree_(tree),
        candidates_{tree, nullptr, nullptr},
        polygon_clipper_(candidates_),
        strip_clipper_(candidates_) {}
  FaceClipper(const FaceClipper&) = delete;

  // The visitor is given sites by their place in `candidates`, which must be sorted: the first wins
  // a tie.
  template <class Visitor>
  void sweep(int node, const Site3* sites, const std::vector<int>& candidates, int reference,
             Visitor& visitor) {
    candidates_.sites = sites, candidates_.ids = candidates.data();
    const Node& top = tree_.nodes[node];
    descend(top, culler_.assign(sites, candidates, reference, tree_.probe(top)), 0, visitor);
  }

  const Site3& site(int k) const { return candidates_.site(k); }

 private:
  template <class Visitor>
  void descend(const Node& node, const Culler::List& list, int depth, Visitor& visitor) {
    if (visitor.handles_node(node, list)) return;
    if (list.size == 1) {
      for (int face = node.begin; face < node.end; ++face) visitor.whole(face, list.owner);
      return;
    }
    if (!node.children) return clip_leaf(node, list, visitor);
    if (count(lists_) == depth) lists_.emplace_back();
    Culler::Lists& lists = lists_[depth];
    tree_.prefetch(tree_.nodes[node.first_child]);
    culler_.cull(list, tree_.boxes[node.data], lists);
    for (int k = 0; k < node.children; ++k) {
      if (k + 1 < node.children && lists.of[k + 1].size > 1)
        tree_.prefetch(tree_.nodes[node.first_child + k + 1]);
      descend(tree_.nodes[node.first_child + k], lists.of[k], depth + 1, visitor);
    }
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
    if constexpr (!Visitor::prunes)
      if (tree_.corners == 3 && size >= least_for_strips)
        return strip_clipper_.clip(face, ids_.data(), size, polygon_clipper_, visitor);
    polygon_clipper_.clip(face, ids_.data(), size, visitor);
  }

  const Bvh& tree_;
  Candidates candidates_;
  Culler culler_;
  PolygonClipper polygon_clipper_;
  StripClipper strip_clipper_;
  LeafClipper leaf_clipper_;
  std::deque<Culler::Lists> lists_;  // for each depth
  std::vector<int> ids_;
};

}  // namespace sdot
