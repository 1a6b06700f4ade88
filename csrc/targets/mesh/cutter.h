// Cuts faces into the pieces that each site owns. `pieces.h` says how a visitor hears of them.
#pragma once

#include "targets/mesh/closed_forms.h"
#include "targets/mesh/splitter.h"

namespace sdot {

class Cutter {
 public:
  explicit Cutter(const Hierarchy& tree)
      : tree_(tree), field_{tree, nullptr, nullptr}, splitter_(field_) {}
  Cutter(const Cutter&) = delete;

  // The visitor hears of sites by their place in `field`, which must be sorted: the first wins a
  // tie.
  template <class Visitor>
  void sweep(int node, const Site3* sites, const std::vector<int>& field, int favourite,
             Visitor& visitor) {
    field_.sites = sites, field_.ids = field.data();
    contest_.enter(sites, field, favourite, tree_.nodes[node].bounds.centre);
    descend(tree_.nodes[node], visitor);
  }

  const Site3& site(int k) const { return field_.site(k); }
  const Contest& contest() const { return contest_; }

 private:
  template <class Visitor>
  void descend(const Node& node, Visitor& visitor) {
    // A node with few faces is hardly ever whole, and costs as much to try as its leaves.
    if (!node.children || node.end - node.begin > 4 * Hierarchy::leaf_size) {
      const Contest::Shortlist list = contest_.shortlist(node.bounds);
      if (visitor.takes(node, list)) return;
      if (list.size == 1) {
        for (int face = node.begin; face < node.end; ++face) visitor.whole(face, list.winner);
        return;
      }
      if (!node.children) return cut_leaf(node, list, visitor);
    }
    for (int side : {0, 1}) descend(tree_.nodes[node.children + side], visitor);
  }

  template <class Visitor>
  void cut_leaf(const Node& node, const Contest::Shortlist& list, Visitor& visitor) {
    contest_.screen(list, node.bounds, tree_.leaves[node.leaf], chances_);
    if (count(ids_) < list.size) ids_.resize(2 * list.size);
    for (int f = node.begin; f < node.end; ++f) {
      int kept = 0;
      for (int word = 0; word < count(chances_); ++word)
        for (std::uint32_t bits = chances_[word][f - node.begin]; bits; bits &= bits - 1)
          ids_[kept++] = list.begin[32 * word + __builtin_ctz(bits)];
      if (kept == 1)
        visitor.whole(f, ids_[0]);
      else if (!cut_in_closed_form(field_, f, ids_.data(), kept, visitor))
        splitter_.cut(f, ids_.data(), kept, visitor);
    }
  }

  const Hierarchy& tree_;
  Field field_;
  Contest contest_;
  Splitter splitter_;
  std::vector<std::array<std::uint32_t, 8>> chances_;
  std::vector<int> ids_;
};

}  // namespace sdot
