// A power diagram in a parallelepiped, as one polyhedron for each site. Each is clipped on its own,
// as by Ray, Sokolov, Lefebvre and Lévy (2018). They stop at a radius of security, which weights
// would make useless, so we ask `SiteTree` for the sites that can still clip a cell.
#pragma once

#include "diagrams/ball.h"
#include "diagrams/site_tree.h"

namespace sdot {

class Cost;

struct Parallelepiped {
  Vec3 corner;
  std::array<Vec3, 3> edges;

  double signed_volume() const { return dot(edges[0], cross(edges[1], edges[2])); }
  double volume() const { return std::abs(signed_volume()); }
};

// One cell, and the memory that clipping the next reuses.
struct Cell {
  struct Facet {
    int neighbour;    // a label as in copies.h, or negative on a wall
    int first, size;  // its corners, counter-clockwise from outside
    Vec3 area;        // points outwards
    double width;
    int source;  // for a part, the facet of the whole cell that it lies in, or −1
  };

  // Makes the facets and the volume from the shape.
  void describe();

  Site3 site;
  Ball ball;  // to which its mass keeps; outside that, the shape may be too large
  int self = 0;
  const Site3* sites = nullptr;
  std::vector<Facet> facets;
  std::vector<Vec3> corners;
  double volume = 0;

  Polyhedron<3> shape;
  std::vector<int> tried;
};

// Calls visit(part, shift) for the parts of a cell in each copy of a periodic box, each moved back
// into the box by that shift. A cell that lies within the box is its own one part.
void for_parts(const Cell& cell, const Box<3>& box,
               const std::function<void(const Cell&, Vec3)>& visit);

class Polyhedra {
 public:
  // If the box is periodic, the domain's edges must run along the axes.
  Polyhedra(Parallelepiped domain, const Box<3>& box, std::vector<Site3> given, bool balls);

  int size() const { return count(sites); }
  double volume() const { return domain_.volume(); }
  Site3 site(int label) const { return copies.site(sites.data(), label); }
  std::array<Vec3, 3> wall_normals() const { return duals_; }  // for the labels −1, −2 and −3

  // One of these must follow a change in the weights.
  void refit(ThreadPool& pool) { tree_.fit(sites, pool); }
  void raise(int i, Weight weight) {
    sites[i].weight = weight, tree_.raise(i, sites[i]), is_current = false;
  }
  // Site k of the earlier diagram has become site now[k], and likely has the same neighbours.
  void take_neighbours(const Polyhedra& earlier, const std::vector<int>& now, ThreadPool& pool);

  // The cell that `site` would have in the place of site `self`, or as a further one if that is
  // `size()`. Neighbours that are `likely` save time.
  void clip(const Site3& site, int self, const std::vector<int>& likely, Cell& cell,
            bool complete = false) const;
  // The cell of site i. Without a search for new neighbours, it may come out too large.
  enum class Search { no, yes };
  void clip(int i, Cell& cell, Search search = Search::yes) const {
    const bool complete = !neighbours[i].empty() && (is_current || search == Search::no);
    clip(sites[i], i, neighbours[i], cell, complete);
  }
  // The same, and lists its neighbours. Returns whether a site that was not among them clipped it.
  bool update(int i, Cell& cell, Search search);

  // Calls visit(i, cell) for all cells, in parallel.
  template <class Visit>
  void for_cells(ThreadPool& pool, Visit visit) const {
    pool.for_ranges(size(), 32, [&](int begin, int end) {
      Cell cell;
      for (int i = begin; i < end; ++i) pool.check(), clip(i, cell), visit(i, cell);
    });
  }

  // Gives further sites weights that continue these, given where each cell has its mass, or NaN.
  // Site i is near site i / cluster.
  void interpolate(const std::vector<Vec3>& barycenters, int cluster, std::vector<Site3>& further,
                   ThreadPool& pool) const;

  // The site whose cell holds each place of the box, were there no balls.
  std::vector<int> owners(const Cost& cost, const std::vector<Vec3>& places, ThreadPool&) const;

  const Copies copies;
  const bool has_balls;
  std::vector<Site3> sites;
  std::vector<std::vector<int>> neighbours;  // the labels of other sites, as last seen
  bool is_current = false;  // whether no weight has changed since, so that no search is needed

 private:
  void start(Cell& cell) const;
  void label_own_copies(Cell& cell) const;

  Parallelepiped domain_;      // right-handed
  std::array<Vec3, 3> duals_;  // of its edges
  std::array<int, 3> axes_;    // along which each edge runs if that is periodic, and otherwise −1
  Polyhedron<3> whole_;        // the walls across edge k are labelled −1 − k
  SiteTree tree_;
};

// Those with the largest facets come first, which leaves the others less to clip next time.
void list_neighbours(const Cell& cell, std::vector<int>& neighbours);

}  // namespace sdot
