// What a solve is asked for, and what it reports.
#pragma once

#include <algorithm>
#include <limits>
#include <stdexcept>
#include <string>

namespace sdot {

// Masses below this share of the total cannot be resolved, and count as zero.
inline constexpr double negligible_mass = 1e-13;
// In a prediction, pieces of the support are coupled by this share of what a uniform density gives.
inline constexpr double coupling_of_pieces = 1e-3;

struct Tolerance {
  double relative;
  bool allows_rounding;  // a cell may also be off by the rounding error in its mass
};

// The shares of mass that partial transport may leave out.
struct Trim {
  double points = 0, target = 0;

  // The most of the target that a point may take, for each unit of its mass.
  double capacity() const { return (1 - target) / (1 - points); }
};

struct SolveOptions {
  Tolerance tolerance;
  int max_iterations;
  Trim trim{};
  double mass_error = std::numeric_limits<double>::infinity();  // the most that the caller allows
  // The relative error allowed in the value, or zero. With it, the solve ends as soon as that and
  // `mass_error` hold.
  double value_tolerance = 0;

  // The relative error in the masses that will do.
  double loosest() const {
    return value_tolerance ? std::min(value_tolerance, mass_error) : tolerance.relative;
  }
};

// What a later solve can start from: see stored_start.cpp. The facets may be left out.
struct StoredStart {
  std::string sites, facets;
};

enum class Status {
  converged,
  rounding,
  stalled,
  iterations,
  too_wide,
  too_light,
  lost_mass,
  not_finite
};

// How far a solve had come when it ran out of steps. Both are zero for one that did not.
struct CutShort {
  int steps = 0;
  double perturbation = 0;  // its size, on the path of perturbation_path.h
};

struct Report {
  Status status = Status::converged;
  int iterations = 0, diagrams = 0;
  double mass_error = 0;
  bool warm = false, dropped_warm_start = false;
  bool fell_back = false;      // one way of starting cold has failed, and another was taken
  bool stopped_early = false;  // by the tolerance on the value
  double perturbation = 0;

  CutShort cut_short() const {
    return status == Status::iterations ? CutShort{iterations, perturbation} : CutShort{};
  }
};

struct NoDiagram : std::runtime_error {
  NoDiagram() : runtime_error("found no diagram in which every point has a cell") {}
};

}  // namespace sdot
