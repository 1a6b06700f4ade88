// Clips the eight faces of a leaf at once, with one face in each lane of a vector.
//
// It makes no polygons. The facet of two sites is where they tie and no other site wins. A piece is
// a fan of signed triangles from the face's first corner: one for each of its facets, and one for
// its stretch of the far side. Rounding could make those disagree where facets nearly coincide, so
// such faces are left to `PolygonClipper`.
#pragma once

#include "base/pair_map.h"
#include "diagrams/culling.h"
#include "targets/surface/bvh.h"

namespace sdot {

// Sums over faces for the cells and facets of some sites, laid out for vector instructions.
struct RunningSums {
  // A cell's are as in `Share`, but `touched` is the mass of the faces that it has part of. The
  // first moment takes three places.
  enum OfCell { mass, size, touched, first, boundary = 6 };
  // A facet's are as in `FacetShare`. Rounding in the powers shifts it, and `shifted` is to the
  // mass which that moves as `touched` is to the rounding in a cell's.
  enum OfFacet { weight, uniform, facet_first, shifted = 5 };
  struct Facet {
    std::array<double, 8> sums;
    int i, j;
  };

  std::vector<Eight> cells;
  PairMap<Facet> facets;
};

class LeafClipper {
 public:
  // Facets take time as the cube of the sites in a leaf, so with more all its faces are left out.
  static constexpr int max_sites = 32;

  // Finds the sites that may own part of each face. One may not if the owner of a corner beats it
  // at all three.
  void cull(const Culler& culler, const Culler::List& list, const EightFaces& faces);
  // Writes those of one face, and returns how many there are.
  int sites_of(int lane, int* sites) const;

  // For triangles. Culls, and then adds to the sums. Returns a bit for each face that it has left
  // out.
  unsigned clip(const Culler& culler, const Culler::List& list, const EightFaces& faces,
                RunningSums& sums);

 private:
  template <class Lanes>
  class Pass;

  // A site that may own part of the faces, with its power at their corners.
  struct Contender {
    std::array<Eight, 3> powers;
    // Of its pieces: their share of each face, their mass, and the integrals of the second and the
    // third barycentric coordinate.
    std::array<Eight, 4> sums;
    int site;
    unsigned lanes;  // in which it may win
  };
  struct Pair {
    int a, b;
    unsigned lanes;  // in which they may meet
  };
  // The facet of a pair in each face. Places are the second and third barycentric coordinates.
  struct Cut {
    std::array<Eight, 2> from, to;
    Eight measure;  // as for `PieceVisitor::facet`
    Eight far_end;  // where it meets the far side, or zero
    // The shares of the face that the first site gains: by the triangle on the facet, and by that
    // on the far side from the second corner to the facet.
    Eight share, far_share;
  };

  void prepare(const Culler::List& list);

  Culler::List list_{};
  std::vector<unsigned> lanes_;  // in which each site of the list may win
  Buffer<std::array<Eight, 3>> powers_;
  Buffer<Contender> contenders_;
  Buffer<Pair> pairs_;
  Buffer<Cut> cuts_;
};

}  // namespace sdot
