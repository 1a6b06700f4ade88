// One curved cell within a convex polygon, made by clipping that against one rival after another.
// Each of its edges is straight, or so short a part of a bisector that it is nearly so.
#pragma once

#include "costs/general/crossings.h"

namespace sdot {

struct Rectangle {
  Vec2 centre, along, across;  // half of each side
};

class CurvedClipper {
 public:
  struct Edge {
    int from, to;       // corners
    int rival;          // among `rivals()`, or −1 on the polygon's side
    Excess start, end;  // over that rival
    Chord chord = rival < 0 ? Chord(start.place, end.place) : Chord(start, end);
  };

  // Both must outlive the clipping.
  void reset(const Focus& focus, const Polygon& polygon);
  void clip(const Bisector& rival);

  bool is_empty() const { return edges_.empty(); }
  Rectangle bounds() const;
  const Focus& focus() const { return *focus_; }
  const std::vector<Edge>& edges() const { return edges_; }
  const std::vector<Bisector>& rivals() const { return rivals_; }

 private:
  struct Corner {
    Vec2 place;
    CostSample own;
  };
  // Where a new edge starts or ends, on one side of the axis.
  struct End {
    int corner;
    Excess excess;
    bool is_start;
    int side = 0;
    double radius = 0;  // squared, around the foot; on a ball, how far it lies against the axis
  };
  struct Turn {  // where the bisector crosses its axis
    Excess excess;
    int onto;        // the side
    double outside;  // by how much it misses the cell so far
    bool is_used;
  };

  bool cut_edges(const Bisector& rival);
  void add_edges();
  bool find_turns(const Bisector& rival, bool only_several);
  void add_turns_as_ends();
  void connect(int from, const Excess& a, int to, const Excess& b, int side, int depth);
  bool is_nearly_straight(const Excess& a, const Excess& b, double direction) const;
  Excess between(const Excess& a, const Excess& b, int side) const;
  int add_corner(Vec2 place);
  void drop_unused_corners();

  const Focus* focus_ = nullptr;
  const Polygon* polygon_ = nullptr;
  std::vector<Corner> corners_;
  std::vector<Edge> edges_;
  std::vector<Bisector> rivals_;

  // Of the present clip.
  Vec2 axis_;
  std::vector<Excess> excesses_;
  std::vector<End> ends_;
  std::vector<Turn> turns_;
  std::vector<EdgePoint> crossings_;
  std::vector<Edge> kept_;
  std::vector<int> places_;
};

}  // namespace sdot
