// What the cells must hold. In full transport, each holds the mass of its point. Partial transport
// leaves out shares of the points and of the target. The two classes are in full.cpp and
// partial.cpp, and the rest of the solver is the same for both.
#pragma once

#include "solve/active_set.h"
#include "solve/dual.h"

namespace sdot {

// How the cells' masses depend on the weights, to first order.
struct Linearisation {
  Buffer<GraphEdge> facets;  // with loops in place of those that do not count
  Values boundaries;         // as in `MassMap`, with zeros if there are no balls
  Values due, held;          // the most that each cell may hold, and what it does
};

// What a warm start knows besides. There `held` is of the earlier cells.
struct Move {
  Values gains;       // of each cell, were the sites to move and keep their weights
  Values prescribed;  // to the earlier cells
  Values step;        // the Newton step that the earlier solve has left, if any
  Values spacings;    // from each site to the one before it
  bool is_long;
};

// What the dual objective adds to the cost of the cells, and the size of its terms.
struct DualTerms {
  double sum, size;
};

// The graph on which the optimal weights respond to a change, for the Hessian.
struct WeightGraph : Contraction {
  Values anchors;  // in each component, the response has mean zero under these
};

class Constraint {
 public:
  static std::shared_ptr<const Constraint> full();
  static std::shared_ptr<const Constraint> partial(Trim trim);

  virtual ~Constraint() = default;

  // Points further from the target than this send nothing, and may be drawn in.
  virtual double reach(const Values& distances, const Values& masses) const = 0;
  // The least mass that can be resolved at that distance, over the usual one.
  virtual double coarseness(double distance) const = 0;

  virtual std::unique_ptr<DualProblem> dual_problem(MassMap&, std::vector<Weight> weights,
                                                    Values masses, Report&, ThreadPool&) const = 0;
  // The sites with this weight are active: they may hold less than is due.
  virtual Weight bound_of(const std::vector<Weight>& weights) const = 0;
  // The given constant if taking it off all weights changes no cell, and otherwise zero.
  virtual Weight free_part(Weight constant) const = 0;
  // Whether a place belongs to the site with the least power there.
  virtual bool covers(double power) const = 0;

  // The step in the weights, to that typical error in the masses.
  virtual ActiveSetStep newton_step(Linearisation, const std::vector<Weight>& weights,
                                    double accuracy, ThreadPool&) const = 0;
  // Changes the earlier weights to those that suit the moved sites.
  virtual void predict(Linearisation, const Move&, std::vector<Weight>& weights,
                       ThreadPool&) const = 0;

  // The weight whose potential is zero.
  virtual Weight ground(Weight bound) const = 0;
  // Masses are shares of what is sent, and an active site's due is what it holds.
  virtual DualTerms dual_terms(const Values& potentials, const Values& due, const Values& held,
                               double bound) const = 0;
  // The part of that lack in the cells' total mass which Newton's method cannot have seen.
  virtual double unseen(double lack) const = 0;
  // The potential where no cell is, less the mean one, if the least power has that mean.
  virtual double outside(double mean_power) const = 0;

  virtual WeightGraph graph(const std::vector<char>& active, const Values& masses) const = 0;
  // What each node must gain, if the free sites are to gain this.
  virtual Values demands(const WeightGraph&, const Values& gains) const = 0;
  // What the ground rises by with the nodes.
  virtual double lift(const WeightGraph&, const Values& rises) const = 0;

  bool is_full() const { return !trim.points && !trim.target; }
  bool has_bound() const { return trim.points; }
  bool has_balls() const { return trim.target; }
  // A solution is a start only for problems of its own kind.
  int kind() const { return has_bound() + 2 * has_balls(); }

  Trim trim;
  int patience = 0;  // the steps in which the error should halve, unless sites tie
};

}  // namespace sdot
