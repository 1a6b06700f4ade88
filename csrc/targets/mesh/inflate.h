// The weight at which one cell on a mesh holds a given mass, with all others fixed.
#pragma once

#include "targets/mesh/tiling.h"

namespace sdot {

class MeshInflater : public Visiting {
 public:
  MeshInflater(const Tiling& tiling, const Site3* sites)
      : tiling_(tiling), tree_(tiling.tree()), sites_(sites), cutter_(tree_) {}

  // Sets the weight at which the cell holds about `goal`. Parts of the mesh that are lighter than
  // `grain` count as points, which is quicker.
  void inflate(Site3& site, double goal, double grain, Weight ceiling = {infinity, 0});

  std::vector<int> tiles;  // those that the cell may reach now
  Vec3 place;              // where it first takes mass

 private:
  // A triangle on which the rise that it takes to win is linear. Corners are sorted by it.
  struct Patch {
    std::array<double, 3> rise, density;
    int whereabouts = -1;

    double mass_below(double level) const;
  };
  // Where a patch lies, which matters if the cell keeps to a ball.
  struct Whereabouts {
    int face;
    std::array<Vec3, 3> places;
  };

  void search(const Tiling::Region& region);
  void lower_rise();
  double least_rise(const Bounds& bounds, const Site3& rival) const;
  double rise_at(Vec3 x, double lead) const {
    return tiling_.has_balls() ? std::max(lead, power_at(site_, x)) : lead;
  }
  double mass_below(const Patch& patch, double level) const;
  double rise_for_all(const Patch& patch) const;
  Vec3 rises_at(int face, int rival) const;
  void add_point(Vec3 x, int owner, double mass);

 public:  // for the cutter
  static constexpr bool adds_up = false;
  bool takes(const Node& node, const Contest::Shortlist& list);
  bool wants(int face, int rival, const Vec3* corners, int size) const;
  void whole(int face, int owner) { show_whole(tree_, face, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share);

 private:
  const Tiling& tiling_;
  const Hierarchy& tree_;
  const Site3* sites_;
  Cutter cutter_;
  Site3 site_;
  double goal_ = 0, grain_ = 0;
  double first_rise_ = 0, rise_ = 0;  // at which it gets any mass, and enough of what has been seen
  std::vector<Patch> patches_;
  std::vector<Whereabouts> whereabouts_;
  std::vector<std::pair<double, int>> reached_;
};

}  // namespace sdot
