// The elements of a mesh: the barycentric coordinates λ of each face, one for each of its corners.
#pragma once

#include "targets/mesh/simplices.h"

namespace sdot {

using Barycentric = std::array<double, 4>;

// What cells hold of faces, and where facets cross those, as quadrature rules that are exact for a
// cubic. Measures are lengths, areas or volumes in the box frame.
struct MeshPieces {
  struct Piece {
    int face, cell;
    std::array<double, 20> cubics{};  // ∫ λ_a λ_b λ_c, for a ≥ b ≥ c

    double cubic(int a, int b, int c) const {
      const int most = std::max({a, b, c}), least = std::min({a, b, c});
      const int middle = a + b + c - most - least;
      return cubics[most * (most + 1) * (most + 2) / 6 + middle * (middle + 1) / 2 + least];
    }
  };
  struct FacetPoint {
    int face, i, j;  // on the boundary of a ball, j is the number of cells
    Barycentric place;
    double measure;  // over |∇p_i − ∇p_j| along the face
  };

  void add(int face, int cell, int corners, const Barycentric& place, double measure) {
    if (pieces.empty() || pieces.back().face != face || pieces.back().cell != cell)
      pieces.push_back({face, cell});
    double* cubic = pieces.back().cubics.data();
    for (int a = 0; a < corners; ++a)
      for (int b = 0; b <= a; ++b)
        for (int c = 0; c <= b; ++c) *cubic++ += measure * place[a] * place[b] * place[c];
  }

  std::vector<Piece> pieces;
  std::vector<FacetPoint> points;
};

// Each kind of mesh says how it is cut into pieces, in any number of blocks.
class MeshElements : public Elements<3> {
 public:
  MeshElements(const Simplices& mesh, int cells) : mesh_(mesh), cells_(cells) {}

  SparseMoments<3> on_cells(ThreadPool&) const final;
  std::vector<FacetElements<3>> on_facets(ThreadPool&) const final;
  Couplings<3> couplings(const Potential<3>& phi, Parts, ThreadPool&) const final;

 protected:
  // Each fills in at least the member of that name.
  virtual std::vector<MeshPieces> pieces(ThreadPool&) const = 0;
  virtual std::vector<MeshPieces> points(ThreadPool&) const = 0;

  const Simplices& mesh_;
  const int cells_;
};

}  // namespace sdot
