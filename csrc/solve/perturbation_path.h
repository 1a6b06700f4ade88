// Continuation in the size of the perturbation, for sites that tie.
//
// Over a flat face, or at the upper bound of partial transport, ties give the dual objective kinks
// that Newton's method is slow to find. A larger perturbation rounds them off. As it shrinks, the
// cells settle and the weights become linear in its size, so that two solutions predict the next.
//
// The distance also ties along any line through two sites, and moving those hardly helps. So its
// power is raised from one, in proportion to the size.
#pragma once

#include "solve/problem.h"

namespace sdot {

// In units of `Cloud::perturbations`, so 2e-5 of the cloud's size. More only adds stages.
inline constexpr double first_perturbation = 2e5;

// Whether two sites would tie over a face or a segment that lies along the axes, as those of a
// grid, a pile or a rounded cloud do.
template <int D>
bool has_aligned_sites(const Problem<D>& problem);

template <int D>
class PerturbationPath {
 public:
  // With a size of zero, it is at its end from the start.
  PerturbationPath(const Problem<D>& problem, double size);

  double size() const { return size_; }
  bool is_at_end() const;
  // Whether it is small enough for the solve to stop here, if the value is accurate.
  bool suits_value_tolerance() const;
  // At the present size, without weights.
  const Cloud<D>& cloud() const { return perturbed_ ? *perturbed_ : problem_.cloud; }
  // To which the present size must be solved, for the next to be predicted well.
  Tolerance tolerance() const;
  // Moves on from the solution for the present size, which took so many diagrams.
  void advance(const Solved<D>& solved, int diagrams);
  // Halves the last move, on a logarithmic scale, since its prediction was poor.
  void shorten_move();
  bool may_shorten_move() const;
  // The sites at the present size, with weights predicted from the last solution and its masses.
  std::vector<Site<D>> predict(const Solved<D>& solved, const Values& masses) const;

 private:
  struct Point {
    double size;
    std::vector<Weight> weights;
  };

  void resize(double size);
  void extrapolate(const Point& first, const Point& second, std::vector<Site<D>>& sites) const;

  const Problem<D>& problem_;
  double size_ = 0, decay_;
  std::optional<Cloud<D>> perturbed_;
  std::optional<Point> last_, before_last_;
};

}  // namespace sdot
