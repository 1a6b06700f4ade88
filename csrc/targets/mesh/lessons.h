// What steps have shown that the derivative could not.
//
// On a thin target, a cell that is not there at all may be a hair's breadth from taking a whole
// face, or the far side of a gap. When a step moves mass that its links did not foresee, the two
// cells get a link as stiff as that move. It fades over the next steps.
#pragma once

#include "linear/laplacian.h"
#include "targets/mesh/tiling.h"

namespace sdot {

// What one site has of one tile.
struct Share {
  int site;
  double mass = 0, size = 0;
  double touched = 0;  // the mass of the faces that it has part of
  double rim = 0;      // as in `Scales::rims`
};

struct Link {
  int i, j;
  double conductance = 0, openness = 0;  // the latter were the density even
};

struct Tally {
  std::vector<Share> shares;
  std::vector<Link> links;
};

class Lessons {
 public:
  explicit Lessons(int sites) : sites_(sites) { links_.reset(sites); }

  // Takes the tallies, which the next weighing makes anew.
  void begin_step(std::vector<Tally>& tallies, const Site3* sites, const Values& wanted);
  void learn(const std::vector<Tally>& tallies, const Site3* sites, const Values& masses,
             Team& team);
  void recite(std::vector<GraphEdge>& edges) const;

 private:
  struct Lesson {
    int i, j;
    double conductance = 0, strength = 1;
  };

  int sites_;
  Links<Lesson> links_;
  std::vector<Tally> before_;
  std::vector<Weight> weights_;
  Values wanted_;
};

}  // namespace sdot
