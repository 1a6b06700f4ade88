// A cost whose facets are curved. Any such cost has bounds and a clipper that work from its
// derivatives alone. It may replace them with quicker ones.
#pragma once

#include "costs/arc.h"
#include "diagrams/bounds.h"
#include "diagrams/polygon.h"
#include "solve/cost.h"

namespace sdot {

// A convex polygon in space. It has orthonormal coordinates of its own, whose third is the height.
struct FlatFace {
  // A segment is a rectangle that is so thin. Its first two corners are its ends.
  static constexpr double segment_width = 1e-30;

  Vec3 turned(Vec3 v) const { return {dot(axes[0], v), dot(axes[1], v), dot(axes[2], v)}; }
  Vec3 unturned(Vec3 v) const { return combine(axes, v); }
  Vec3 place(Vec2 x) const { return origin + x.x * axes[0] + x.y * axes[1]; }

  Vec3 origin;
  std::array<Vec3, 3> axes;
  Polygon corners;  // counter-clockwise
  bool is_segment = false;
};

// Finds the part of a face that one site owns among some others. Each thread has its own.
//
// That piece may have any shape, with several parts or with holes. Its boundary is a set of arcs in
// no order, since all integrals over it are sums over those.
class CellClipper {
 public:
  virtual ~CellClipper() = default;

  // Both must outlive the clipping.
  virtual void enter(const FlatFace& face, const std::vector<Site3>& sites) = 0;
  // The piece is likely to lie near the seed. A ball counts as one more rival, after the sites.
  virtual void clip(int site, Vec2 seed, bool has_ball, std::vector<CurvedArc>& arcs) = 0;
};

class CurvedCost : public Cost {
 public:
  CurvedCost() { face_length = 2; }

  virtual double curvature(double s, Jet at_s) const = 0;  // F″
  // A bound on the third derivative in the place, in any direction, between two distances.
  virtual double third_derivative(double nearest, double farthest) const = 0;

  // As `at`, for so many squared distances.
  virtual void at_all(const double* s, int size, double* values, double* slopes) const;
  std::unique_ptr<Bounds> bounds() const override;
  // It follows facets so that masses have that relative accuracy.
  virtual std::unique_ptr<CellClipper> clipper(double accuracy, bool for_segments) const;

  // Over this share of the distance to the point, the cost is close to a polynomial of low degree.
  double reach = 1;
};

// Lags have a linear part, and the costs' second derivatives bound the rest.
class CurvedBounds : public Bounds {
 public:
  explicit CurvedBounds(const CurvedCost& cost) : cost_(cost) {}

  List assign(const Site3* sites, const std::vector<int>& ids, int reference, Vec3 origin) override;
  void cull(const List& list, const EightBoxes& boxes, Lists& survivors, double margin) override;
  std::array<int, 8> owners(const List& list, const EightVectors& places) const override;
  std::pair<Eight, Eight> compare(const EightBoxes& boxes, const EightSites& rivals,
                                  const Site3& site) override;
  void lags(const OwnedPlaces* at, int size, const Site3& site, Eight* found) const override;

 protected:
  const Site3& site(int k) const { return sites_[ids_[k]]; }
  // Finds what `least_lags` needs of the rivals, which is the same for any site.
  virtual void prepare(const EightBoxes& boxes, const EightSites& rivals);
  virtual Eight least_lags(const EightBoxes& boxes, const EightSites& rivals,
                           const Site3& site) const;

  Eight radii_, bends_;  // of each box, and the most by which its rival's cost exceeds its tangent

 private:
  const CurvedCost& cost_;
  const Site3* sites_ = nullptr;
  const int* ids_ = nullptr;
  std::vector<int> all_;
  std::array<CostSample, 8> samples_;
};

}  // namespace sdot
