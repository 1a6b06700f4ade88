// The outcome of one forward pass. It never changes, so any number of graphs and threads can
// hold it. All that it takes and gives is in the caller's frame and order.
#pragma once

#include <cstdint>
#include <optional>

#include "solve/target.h"

namespace sdot {

// Row-major. A row is a point's coordinates, then its mass, then its potential, as far as given.
// Where the potentials are solved for, the last is instead a fee of zero on each unit that the
// point sends. The gradient in it is the mass sent, which thus has derivatives too. After it may
// come a tilt of zero, which adds tilt · (x − barycenter) to the cost and does the same for the
// barycenter.
struct Variables {
  const double* data;
  int points, columns, dimension;

  bool has_masses() const { return columns > dimension; }
  bool has_potentials() const { return columns > dimension + 1; }
  bool has_tilts() const { return columns > dimension + 2; }
  const double* row(int i) const { return data + std::size_t(i) * columns; }
  double mass(int i) const { return has_masses() ? row(i)[dimension] : 1.0 / points; }
  double potential(int i) const { return has_potentials() ? row(i)[dimension + 1] : 0; }

  template <int D>
  Vec<D> position(int i, int first_column = 0) const {
    Vec<D> point;
    for (int k = 0; k < D && k < dimension; ++k) point[k] = row(i)[first_column + k];
    return point;
  }
  template <int D>
  Vec<D> tilt(int i) const {
    return has_tilts() ? position<D>(i, dimension + 2) : Vec<D>{};
  }
  // Writes row i of an array of this shape.
  template <int D>
  void write(double* array, int i, Vec<D> point, double mass = 0, double potential = 0,
             Vec<D> tilt = {}) const {
    double* out = array + std::size_t(i) * columns;
    for (int k = 0; k < D && k < dimension; ++k) out[k] = point[k];
    if (has_masses()) out[dimension] = mass;
    if (has_potentials()) out[dimension + 1] = potential;
    for (int k = 0; k < D && k < dimension && has_tilts(); ++k) out[dimension + 2 + k] = tilt[k];
  }
};

// The target's side of a Hessian product. Either array may be null, and the product starts at zero.
struct TargetProduct {
  Parts parts;
  const double* direction = nullptr;
  double* product = nullptr;
};

// Further densities on a target, which may be negative. Each has a value for each of its elements.
struct Densities {
  const double* data;
  int channels;
  std::size_t size;

  const double* channel(int c) const { return data + c * size; }
};

// Each facet of each cell, as in `CellSide`. Arrays are row-major, and the sides' corners follow
// each other. Corners that are as good as equal share a vertex.
struct Sides {
  std::vector<int> pairs, counts, corners;
  Values normals, offsets, vertices;
};

struct Solution {
  virtual ~Solution() = default;

  virtual StoredStart stored_start() const = 0;
  // The corners of each point's cell, row after row.
  virtual std::vector<Values> outlines(ThreadPool& pool) const = 0;
  // These two are for images and volumes. The resolution is a share of the target's size.
  virtual Sides sides(double resolution, ThreadPool& pool) const = 0;
  virtual Values second_moments(ThreadPool& pool) const = 0;
  virtual void assign(Variables places, std::int64_t* owners, ThreadPool& pool) const = 0;
  virtual void hessian_product(Variables direction, double* product, TargetProduct in_target,
                               ThreadPool& pool) const = 0;
  // An estimate of the value's relative error.
  virtual double value_error(ThreadPool& pool) const = 0;
  // In the target's parameters as given, before they were normalised.
  virtual void target_gradient(Parts parts, double* gradient, ThreadPool& pool) const = 0;

  // The integral of each density over each point's cell, with a row for each point.
  virtual void integrate(Densities, double* sums, ThreadPool& pool) const = 0;
  // Their changes as the variables move in a direction.
  virtual void push(Densities, Variables direction, double* changes, ThreadPool& pool) const = 0;
  // The transposes of those two: gradients of the integrals, times factors of the same shape.
  virtual void spread(const double* factors, double* in_density, ThreadPool& pool) const = 0;
  virtual void pull(Densities, const double* factors, double* in_variables,
                    ThreadPool& pool) const = 0;

  std::shared_ptr<const AnyTarget> target;
  Report report;
  double value = 0, seconds = 0;
  Values gradient;                              // has the shape of the variables
  Values cell_masses, potentials, barycenters;  // a point without a cell has mass zero
  Values ball_costs;   // the cost from each point to the rim of its ball; empty without balls
  Values stiffnesses;  // the scale of the Hessian in each point, were the cells to stay
};

// What a solve may start from. It takes the first that it has.
struct Start {
  const Solution* solution = nullptr;
  StoredStart stored;
  const double* potentials = nullptr;  // for each point
};

// With options, the dual objective at its best potentials. Without, at the given ones.
std::shared_ptr<const Solution> solve(std::shared_ptr<const AnyTarget> target, const Cost& cost,
                                      Variables variables, std::optional<SolveOptions> options,
                                      const Start& start, ThreadPool& pool);

}  // namespace sdot
