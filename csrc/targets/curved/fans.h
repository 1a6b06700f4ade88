// Quadrature over a curved cell, for functions that are smooth except at the site.
//
// Within each patch, the cell is a signed sum of fans from one centre to the parts of its boundary.
// The centre is the place nearest to the site, so the distance grows along every ray, and the rule
// can be graded to suit.
#pragma once

#include "targets/curved/arcs.h"

namespace sdot {

struct AreaNode {
  Vec2 place;
  double weight;  // an area of the grid
};

class FanRule {
 public:
  explicit FanRule(double accuracy);

  // Calls visit(index, patch, nodes), perhaps several times for one patch.
  template <class Visit>
  void integrate(const Surface& surface, const Sheet& sheet, const Focus& focus,
                 const std::vector<CurvedArc>& arcs, bool skips_empty, Visit visit) {
    cut(sheet, arcs);
    for (const Side& side : sides_) {
      const BilinearPatch patch = surface.patch(sheet, side.patch[0], side.patch[1]);
      if (skips_empty && patch.is_empty()) continue;
      fill_nodes(sheet, focus, side, side.arc < 0 ? nullptr : &arcs[side.arc]);
      if (!nodes_.empty()) visit(side.patch, patch, nodes_);
    }
  }

 private:
  // Part of an arc, from time `from.x` to `to.x`, or of a line of the grid, between two places.
  struct Side {
    PatchIndex patch;
    int arc;
    Vec2 from, to;
  };
  struct LineCrossing {
    int line;
    double along;
    int winding;  // what the cell's indicator gains there
  };
  struct Fan {
    const Focus& focus;
    Vec2 centre;
    double distance;  // from the site to the centre
    double per_area;
  };

  void cut(const Sheet& sheet, const std::vector<CurvedArc>& arcs);
  void cut_lines(const Sheet& sheet, int axis);
  void fill_nodes(const Sheet& sheet, const Focus& focus, const Side& side, const CurvedArc* arc);
  void add_fan(const Fan& fan, const CurvedArc& arc, double begin, double end, int depth);
  int points_for(double share) const;

  std::array<double, most_gauss_points + 1> longest_;  // for each rule, over the distance
  Vec2 low_, high_;                                    // of the cell
  std::array<std::vector<LineCrossing>, 2> crossings_;
  std::vector<Side> sides_;
  std::vector<AreaNode> nodes_;
  std::vector<GaussPoint> radial_;
};

}  // namespace sdot
