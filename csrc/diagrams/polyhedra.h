// A power diagram in a parallelepiped, as one polyhedron for each site. Each is cut on its own.
#pragma once

#include "diagrams/site_tree.h"

namespace sdot {

struct Parallelepiped {
  Vec3 corner;
  std::array<Vec3, 3> edges;
};

// One cell, and the memory that cutting the next reuses.
struct Cell {
  struct Facet {
    int rival;        // negative on a wall
    int first, size;  // its corners, counter-clockwise from outside
    Vec3 area;        // points outwards
    double width;
  };

  Site3 site;
  int self = 0;
  const Site3* sites = nullptr;
  std::vector<Facet> facets;
  std::vector<Vec3> corners;
  double volume = 0;

  Polyhedron<3> shape;
  std::vector<int> tried;
};

class Polyhedra {
 public:
  Polyhedra(Parallelepiped hull, std::vector<Site3> given);

  int size() const { return count(sites); }
  double volume() const { return dot(hull_.edges[0], cross(hull_.edges[1], hull_.edges[2])); }

  // One of these must follow a change in the weights.
  void refit(Team& team) { tree_.fit(sites, team); }
  void raise(int i, Weight weight) { sites[i].weight = weight, tree_.raise(i, sites[i]); }

  // The cell that `site` would have in the place of site `self`, or as a further one if that is
  // `size()`. Rivals that are `likely` save time.
  void carve(const Site3& site, int self, const std::vector<int>& likely, Cell& cell,
             bool complete = false) const;
  void carve(int i, Cell& cell) const { carve(sites[i], i, neighbours[i], cell); }
  // Quicker, for a cell whose neighbours are up to date.
  void recall(int i, Cell& cell) const {
    carve(sites[i], i, neighbours[i], cell, !neighbours[i].empty());
  }

  // Gives further sites weights that continue these, given where each cell has its mass, or NaN.
  // Site i is near site i / group. If `timid`, their cells are just about to appear.
  void interpolate(const std::vector<Vec3>& barycenters, int group, bool timid,
                   std::vector<Site3>& further, Team& team) const;

  std::vector<Site3> sites;
  std::vector<std::vector<int>> neighbours;  // as last seen

 private:
  Parallelepiped hull_;  // right-handed
  Polyhedron<3> whole_;  // the walls across edge k are labelled −1 − k
  SiteTree tree_;
};

inline void list_rivals(const Cell& cell, std::vector<int>& rivals) {
  rivals.clear();
  rivals.reserve(cell.facets.size());
  for (const Cell::Facet& facet : cell.facets)
    if (facet.rival >= 0) rivals.push_back(facet.rival);
}

}  // namespace sdot
