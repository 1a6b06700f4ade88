// Quadrature over a curved cell, for functions that are smooth except at the site.
//
// Within each patch, the cell is a signed sum of fans from one centre to the parts of its boundary.
// The centre is the place nearest to the site, so the distance grows along every ray, and the rule
// can be graded to suit. A patch that no arc cuts takes a product rule.
#pragma once

#include <functional>

#include "targets/surface/curved/arcs.h"

namespace sdot {

// In arrays with room for a whole vector after the last.
struct AreaNodes {
  static constexpr int most = 256;

  int size = 0;
  PatchIndex patch{};  // if they all lie in one
  double x[most + 8], y[most + 8];
  double areas[most + 8], masses[most + 8];  // the first in the grid's coordinates
};

class FanRule {
 public:
  // `reach` is the cost's.
  FanRule(double accuracy, double reach);

  using Visit = std::function<void(AreaNodes&)>;
  // Visits the nodes a few at a time. `by_patch` keeps patches apart, and takes the empty ones too.
  void integrate(const Sheet& sheet, Vec3 site, const std::vector<CurvedArc>& arcs, bool by_patch,
                 const Visit& visit);

 private:
  // Part of an arc, from time `from.x` to `to.x`, or of a line of the grid, between two places. Or
  // a whole patch, which counts `from.x` times.
  static constexpr int line = -1, whole = -2;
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
  // The shares of a ray at which its nodes lie, and their weights, with room for a further vector.
  struct Ray {
    Values at, weights;
    int size = 0;
  };

  void cut(const Sheet& sheet, const std::vector<CurvedArc>& arcs);
  void cut_lines(const Sheet& sheet, int axis);
  template <class Lanes>
  void add_sides(const std::vector<CurvedArc>& arcs, bool by_patch);
  template <class Lanes>
  void add_ray(Vec2 from, Vec2 way, double area, const Ray& ray);
  template <class Lanes>
  void add_fan(Vec2 centre, const CurvedArc& arc, double first, double last, double times);
  const Ray& ray_for(double near);
  void flush();
  int points_for(double share) const;
  char& is_cut(PatchIndex patch) {
    const auto from_first = [&](int axis) {
      return std::clamp(patch[axis], first_[axis], last_[axis]) - first_[axis];
    };
    return is_cut_[std::size_t(from_first(1)) * (last_[0] - first_[0] + 1) + from_first(0)];
  }

  std::array<double, most_gauss_points + 1> longest_;  // for each rule, over the distance
  double reach_;
  Vec2 foot_;
  double height2_ = 0;
  PatchIndex first_{}, last_{};  // the patches around the cell
  std::vector<char> is_cut_;     // for each of those
  Vec2 low_, high_;              // of the cell
  std::array<std::vector<LineCrossing>, 2> crossings_;
  std::vector<Side> sides_;
  std::array<Ray, most_gauss_points + 1> plain_, weighted_;  // Gauss's rules, and those times t
  Ray graded_;
  const Sheet* sheet_ = nullptr;
  const Visit* visit_ = nullptr;
  BilinearPatch patch_{};
  AreaNodes nodes_;
};

}  // namespace sdot
