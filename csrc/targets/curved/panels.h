// The sheets of a surface, cut into convex panels that each meet only a few cells, and a tree over
// them down which the sites are culled.
#pragma once

#include "base/kd_tree.h"
#include "solve/cost.h"
#include "targets/curved/surface.h"

namespace sdot {

struct Panel {
  int sheet;
  Polygon polygon;
  double mass, area;
  int first_sample = 0, samples = 0;  // which share its mass equally
};

// Its panels lie within a radius of the centre, and within a thickness of the plane through it.
struct PanelNode : KdNode {
  Vec3 centre, normal;
  double radius = 0, thickness = 0;
  double mass = 0;
};

struct PanelTree {
  PanelTree(std::unique_ptr<Surface> of, int fit_for, ThreadPool& pool);

  bool is_uncut() const { return count(panels) < 2 * surface->sheets(); }
  Vec3 centre_of(int panel) const {
    return surface->sheet(panels[panel].sheet).place(mean_of(panels[panel].polygon));
  }

  std::unique_ptr<Surface> surface;
  int cells;  // that it is fit for
  double area = 0;
  std::vector<Panel> panels;  // one in each leaf
  std::vector<PanelNode> nodes;
  std::vector<Vec3> samples;
  std::vector<int> leaves;  // the node of each panel
};

// Decides which sites may have a lower power than a given one, somewhere in a node.
class CostCuller {
 public:
  CostCuller(const Cost& cost, const PanelNode& node, const Site3& owner);

  CostGap gap_to(const Site3& site) const { return {cost_, own_, site.position - owner_.position}; }
  // By how much its power at the centre is higher.
  double lag_of(const Site3& site, const CostGap& gap) const {
    return gap.value - (site.weight - owner_.weight);
  }
  bool may_win(const Site3& site, const CostGap& gap) const;

 private:
  const Cost& cost_;
  const PanelNode& node_;
  const Site3& owner_;
  CostSample own_;
  double distance_, bend_;  // the most by which the owner's cost exceeds its tangent
};

}  // namespace sdot
