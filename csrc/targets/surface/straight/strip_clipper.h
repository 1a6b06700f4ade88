// Clips a triangle that many cells cross side by side, at a constant cost for each. That is how
// sites near a line cut any face, and how any sites cut a sliver.
//
// The sites are sorted along one side of the triangle, and each is cut off from the next. Walk the
// two ways round the triangle from the first corner of that side to the last. If a cut comes after
// all earlier cuts and before all later ones on both ways, no other site can win anywhere on it, so
// it is a facet. What lies between two facets belongs to the sites between them.
#pragma once

#include "targets/surface/straight/polygon_clipper.h"

namespace sdot {

class StripClipper {
 public:
  explicit StripClipper(const Candidates& candidates) : candidates_(candidates) {}

  // Where more than one site lies between two facets, `rest` clips the strip among them.
  template <class Visitor>
  void clip(int face, const int* ids, int size, PolygonClipper& rest, Visitor& visitor) {
    sort_along_side(face, ids, size);
    const int links = link_up(size);
    links_[links].limit = at_end;
    for (int k = links - 1; k > 0; --k)
      links_[k].limit = least(links_[k + 1].limit, links_[k].cut.first);

    Vec2 reached = at_start;
    Vec3 polygon[5] = {corners_[0], corners_[0]};  // it begins with the last facet
    bool has_passed_middle = false;
    for (int k = 1, begin = 0; k <= links; ++k) {
      const Cut& cut = links_[k].cut;
      const bool is_last = k == links;
      const bool is_facet = !is_last && cut.measure >= 0 && is_before(reached, cut.first) &&
                            is_before(cut.first, links_[k].limit);
      reached = most(reached, cut.last);
      if (!is_facet && !is_last) continue;
      const Vec2 at = is_last ? Vec2{1, 2} : cut.first;
      const Vec3 from = on_side(at.x), to = on_other_sides(at.y);
      int corners = begin ? 2 : 1;
      polygon[corners++] = from;
      if (!is_last) polygon[corners++] = to;
      if (at.y > 1 && !std::exchange(has_passed_middle, true)) polygon[corners++] = corners_[1];
      if (k == begin + 1) {
        visit_polygon(candidates_.tree, face, owners_[begin], polygon, corners, visitor);
      } else {
        rest.clip(face, polygon, corners, &owners_[begin], k - begin, visitor);
      }
      if (is_facet) visitor.facet(face, owners_[k - 1], owners_[k], from, to, cut.measure);
      polygon[0] = to, polygon[1] = from, begin = k;
    }
  }

 private:
  // Where a site meets the next. A pair has a place on the side, from 0 to 1, and one on the way by
  // the middle corner, from 0 to 2. The next site wins nowhere before `first`, and everywhere after
  // `last`. They are equal if the cut crosses both ways.
  struct Cut {
    Vec2 first, last;
    double measure;  // as for `PieceVisitor::facet`; negative unless it crosses both ways
  };
  // A site that may own something: the cut before it, and how early that or a later cut begins.
  struct Link {
    Cut cut;
    Vec2 limit;
  };
  static constexpr Vec2 at_start{-1, -1}, at_end{3, 3};

  static bool is_before(Vec2 a, Vec2 b) { return (a.x <= b.x) & (a.y <= b.y); }
  static Vec2 least(Vec2 a, Vec2 b) { return {std::min(a.x, b.x), std::min(a.y, b.y)}; }
  static Vec2 most(Vec2 a, Vec2 b) { return {std::max(a.x, b.x), std::max(a.y, b.y)}; }

  Vec3 on_side(double at) const { return corners_[0] + at * (corners_[2] - corners_[0]); }
  Vec3 on_other_sides(double at) const {
    const int k = at > 1;
    return corners_[k] + (at - k) * (corners_[k + 1] - corners_[k]);
  }

  // Takes the side that runs the most from the first site towards the last. Sites near a line then
  // come nearly in order, which an insertion sort completes.
  void sort_along_side(int face, const int* ids, int size) {
    const auto& given = candidates_.tree.faces[face].corners;
    const Vec3 origin = candidates_.site(ids[0]).position,
               way = candidates_.site(ids[size - 1]).position - origin;
    std::array<int, 3> order{0, 1, 2};
    for (const int k : {0, 1, 0})
      if (dot(way, given[order[k]] - given[order[k + 1]]) > 0) std::swap(order[k], order[k + 1]);
    for (int k = 0; k < 3; ++k)
      corners_[k] = whole_triangle[order[k]], places_[k] = given[order[k]];

    if (count(sorted_) <= size)
      sorted_.resize(2 * size), links_.resize(2 * size), owners_.resize(2 * size);
    constexpr int moves_per_site = 8;  // with more, a general sort is quicker
    int moves_left = moves_per_site * size;
    for (int k = 0; k < size; ++k) {
      const double key = dot(candidates_.site(ids[k]).position - origin, places_[2] - places_[0]);
      int at = k;
      for (; at > 0 && sorted_[at - 1].first > key && --moves_left > 0; --at)
        sorted_[at] = sorted_[at - 1];
      sorted_[at] = {key, ids[k]};
    }
    if (moves_left <= 0) std::sort(sorted_.begin(), sorted_.begin() + size);
  }

  // Leaves out the sites that lose everywhere to one or the other of the two beside them, as a scan
  // for a convex hull does, and returns how many are left.
  int link_up(int size) {
    int links = 0;
    for (int k = 0; k < size; ++k) {
      const int id = sorted_[k].second;
      Cut cut{at_start, at_start, -1};
      for (; links > 0; --links) {
        cut = cut_between(owners_[links - 1], id);
        if (!is_before(cut.last, links_[links - 1].cut.first)) break;
      }
      if (cut.first == at_end) continue;
      owners_[links] = id, links_[links++].cut = cut;
    }
    return links;
  }

  Cut cut_between(int site, int next) const {
    const auto [a, b, c] =
        PowerDifference(candidates_.site(site), candidates_.site(next)).at_corners(places_, 3);
    const double tie = next < site ? std::numeric_limits<double>::min() : 0;
    const bool keeps_a = a >= tie, keeps_b = b >= tie, keeps_c = c >= tie;
    if (keeps_a && !keeps_c) {
      const double from = keeps_b ? b : a, tip = keeps_b ? c : a;
      const double along = 1 / (a - c), round = 1 / (from - (keeps_b ? c : b));
      const Vec2 at{std::min(a * along, 1.0), keeps_b + std::min(from * round, 1.0)};
      return {at, at, 2 * std::abs(tip * along * round)};
    }
    Cut cut{keeps_a ? at_end : at_start, keeps_c ? at_end : at_start, -1};
    if (keeps_a && !keeps_b) cut.first.y = a / (a - b);
    if (keeps_b && !keeps_c) cut.last.y = 1 + b / (b - c);
    return cut;
  }

  const Candidates& candidates_;
  std::array<Vec3, 3> corners_, places_;  // in the order of the walk: barycentric, and in space
  std::vector<std::pair<double, int>> sorted_;
  std::vector<int> owners_;  // of the links
  std::vector<Link> links_;
};

}  // namespace sdot
