// Places are followed by their barycentric coordinates. A vertex then moves them by λ times its own
// move, and changes the mass on its faces in proportion to their sizes.
#include "targets/mesh/elements.h"

#include "base/pair_map.h"

namespace sdot {
namespace {

using Piece = MeshPieces::Piece;
using FacetPoint = MeshPieces::FacetPoint;

using Block = Square<3>;

Block identity(double times) { return {{{{times, 0, 0}, {0, times, 0}, {0, 0, times}}}}; }

// ∫ λ_a (1, x) over a piece.
Moments<3> moments_of(const Simplices& mesh, const Piece& piece, int a) {
  Moments<3> sum;
  for (int b = 0; b < mesh.data.corners; ++b) {
    double square = 0;
    for (int c = 0; c < mesh.data.corners; ++c) square += piece.cubic(a, b, c);
    sum += square * Moments<3>{1, mesh.place(piece.face, b)};
  }
  return sum;
}

Vec3 place_of(const Simplices& mesh, const FacetPoint& point) {
  Vec3 x;
  for (int a = 0; a < mesh.data.corners; ++a) x += point.place[a] * mesh.place(point.face, a);
  return x;
}

// Calls visit(begin, end) for each run of points on one facet in one face.
template <class Visit>
void for_runs(const std::vector<FacetPoint>& points, Visit visit) {
  for (auto begin = points.begin(), end = begin; begin != points.end(); begin = end) {
    end = std::find_if(begin, points.end(), [&](const FacetPoint& point) {
      return point.face != begin->face || point.i != begin->i || point.j != begin->j;
    });
    visit(begin, end);
  }
}

class Assembler {
 public:
  Assembler(const Simplices& mesh, const Potential<3>& phi, Parts parts)
      : mesh_(mesh),
        data_(mesh.data),
        phi_(phi),
        has_values_(parts.values && !(data_.face_values.empty() && data_.vertex_values.empty())),
        has_places_(parts.places),
        vertices_(count(data_.vertices) / data_.dimension),
        made_{SparseMoments<3>(count(phi.points)), Values(mesh.parameters()), {}},
        blocks_(has_places_ ? vertices_ + mesh.parameters() - count(data_.vertices) : 0) {}

  void add(const Piece& piece) {
    const double level = phi_.levels[piece.cell] / square(mesh_.frame.unit);
    std::array<Moments<3>, 4> moments;
    Moments<3> held;
    Sums sums;
    for (int a = 0; a < corners_; ++a) {
      held += density(piece.face, a) * (moments[a] = moments_of(mesh_, piece, a));
      for (int b = 0; b < corners_ && has_places_; ++b)
        for (int c = 0; c < corners_; ++c) {
          const double cubic = piece.cubic(a, b, c);
          const Vec3 arm = mesh_.place(piece.face, c) - phi_.points[piece.cell];
          sums.masses[a][b] += cubic * density(piece.face, c);
          sums.pulls[a][b] += 2 * cubic * per_unit_ * arm;
          sums.potentials[a] +=
              cubic * (dot(mesh_.place(piece.face, b) - phi_.points[piece.cell], arm) - level);
        }
    }
    mesh_.for_twins(piece.face, [&](int twin, double share) {
      for (int a = 0; a < corners_ && has_values_; ++a)
        made_.cells.add(piece.cell, value_of(twin, a), 1 / mesh_.total_mass * moments[a]);
      for (int a = 0; a < corners_ && has_places_; ++a) {
        const double carried =
            per_unit_ * std::accumulate(&sums.masses[a][0], &sums.masses[a][0] + corners_, 0.0);
        const Vec3 growth = mesh_.growth(piece.face, a);
        for (int axis = 0; axis < data_.dimension; ++axis) {
          Moments<3> gain = growth[axis] * held;
          gain.first[axis] += carried;
          made_.cells.add(piece.cell, coordinate_of(twin, a, axis), share * gain);
        }
      }
    });
    if (has_places_) add_to_hessian(piece.face, sums);
  }

  // Mass crosses a facet as the vertices move it against the gradient of p_i − p_j.
  template <class Iterator>
  void add(Iterator begin, Iterator end) {
    const auto [face, i, j, _, __] = *begin;
    const bool is_boundary = j == count(phi_.points);
    std::array<std::array<Moments<3>, 3>, 4> lost{};
    std::array<std::array<Block, 4>, 4> blocks{};
    for (auto point = begin; point != end; ++point) {
      const Barycentric& place = point->place;
      const Vec3 x = place_of(mesh_, *point);
      const Vec3 jump = 2 * per_unit_ * ((is_boundary ? x : phi_.points[j]) - phi_.points[i]);
      double measure = 0;
      for (int a = 0; a < corners_; ++a)
        measure += place[a] * density(face, a) * point->measure / phi_.site_scale;
      for (int a = 0; a < corners_; ++a) {
        for (int axis = 0; axis < 3; ++axis)
          lost[a][axis] += measure * place[a] * jump[axis] * Moments<3>{1, x};
        for (int b = 0; b <= a; ++b) blocks[a][b].add(-measure * place[a] * place[b] * jump, jump);
      }
    }
    mesh_.for_twins(face, [&, i = i, j = j](int twin, double share) {
      for (int a = 0; a < corners_; ++a) {
        for (int axis = 0; axis < data_.dimension; ++axis) {
          const int column = coordinate_of(twin, a, axis);
          made_.cells.add(i, column, -share * lost[a][axis]);
          if (!is_boundary) made_.cells.add(j, column, share * lost[a][axis]);
        }
        for (int b = 0; b <= a; ++b) add_block(twin, a, b, share, blocks[a][b]);
      }
    });
  }

  Couplings<3> finish(ThreadPool& pool) {
    mesh_.add_constant(1, made_.total.data());
    for (int f = 0; f < data_.size() && has_places_ && phi_.everywhere; ++f) {
      if (mesh_.sizes[f] == 0) continue;
      Sums sums;
      sums.potentials.fill(phi_.everywhere / square(mesh_.frame.unit) * mesh_.sizes[f] / corners_);
      add_to_hessian(f, sums);
    }
    pool.for_each(made_.cells.size(), [&](int k) { made_.cells.compress(k); }, 64);
    const int d = data_.dimension;
    for (const auto& [i, j, block] : blocks_)
      for (int row = 0; row < (j < vertices_ ? d : 1); ++row)
        for (int column = 0; column < d; ++column)
          made_.hessian.push_back({j < vertices_ ? d * j + row : j + (d - 1) * vertices_,
                                   d * i + column, block.rows[row][column]});
    return std::move(made_);
  }

 private:
  // Over part of a face. Gradients are in the caller's lengths.
  struct Sums {
    std::array<Barycentric, 4> masses{};         // ∫ ρ λ_a λ_b
    std::array<std::array<Vec3, 4>, 4> pulls{};  // ∫ λ_a λ_b ∇φ
    Barycentric potentials{};                    // ∫ λ_a φ
  };
  // Of the Hessian, with the rows of j and the columns of i. After the vertices come the values.
  struct Pair {
    int i, j;
    Block block;
  };

  double density(int face, int a) const { return data_.value(face, a) / mesh_.total_mass; }
  int coordinate_of(int face, int a, int axis) const {
    return data_.vertex_of(face, a) * data_.dimension + axis;
  }
  int value_of(int face, int a) const {
    return count(data_.vertices) + (data_.face_values.empty() ? data_.vertex_of(face, a) : face);
  }

  // Adds the block with the rows of corner a and the columns of corner b, and so its transpose.
  void add_block(int face, int a, int b, double share, const Block& block) {
    const int from = data_.vertex_of(face, a), to = data_.vertex_of(face, b);
    auto& rows = blocks_.between(from, to).block.rows;
    share /= 1 + (a == b);
    for (int k = 0; k < 3; ++k)
      for (int l = 0; l < 3; ++l)
        (from >= to ? rows[k][l] : rows[l][k]) += share * block.rows[k][l];
  }

  // With g_a = ∇λ_a, a face's size grows by Σ g_a · δx_a. The derivative of g_a in corner b is
  // (g_a · g_b) N − g_b g_aᵀ, where N projects on the face's normals.
  void add_to_hessian(int face, const Sums& sums) {
    std::array<Vec3, 4> growths, pulls{};
    Block normals = identity(1);
    double cost = 0;
    for (int a = 0; a < corners_; ++a) {
      growths[a] = mesh_.growth(face, a);
      normals.add(data_.corner(face, 0) - data_.corner(face, a), growths[a]);
      cost += density(face, a) * sums.potentials[a];
      for (int b = 0; b < corners_; ++b) pulls[a] += density(face, b) * sums.pulls[b][a];
    }
    for (int a = 0; a < corners_; ++a)
      for (int b = 0; b <= a; ++b) {
        Block block = identity(2 * square(per_unit_) * sums.masses[a][b]);
        block.add(growths[a], pulls[b] + cost * growths[b]), block.add(pulls[a], growths[b]);
        block.add(-cost * growths[b], growths[a]);
        block += cost * dot(growths[a], growths[b]) * normals;
        mesh_.for_twins(face, [&](int twin, double share) { add_block(twin, a, b, share, block); });
      }
    mesh_.for_twins(face, [&](int twin, double) {
      for (int a = 0; a < corners_ && has_values_; ++a)
        for (int b = 0; b < corners_; ++b)
          blocks_
              .between(data_.vertex_of(twin, b),
                       vertices_ + value_of(twin, a) - count(data_.vertices))
              .block.rows[0] +=
              (sums.pulls[a][b] + sums.potentials[a] * growths[b]) / mesh_.total_mass;
    });
  }

  const Simplices& mesh_;
  const MeshData& data_;
  const Potential<3>& phi_;
  const bool has_values_, has_places_;
  const int vertices_, corners_ = data_.corners;
  const double per_unit_ = 1 / mesh_.frame.unit;
  Couplings<3> made_;
  PairMap<Pair> blocks_;
};

}  // namespace

SparseMoments<3> MeshElements::on_cells(ThreadPool& pool) const {
  const int corners = mesh_.data.corners;
  SparseMoments<3> made(cells_);
  for (const MeshPieces& block : pieces(pool))
    for (const Piece& piece : block.pieces)
      for (int a = 0; a < corners; ++a) {
        const Moments<3> moments = 1 / mesh_.total_mass * moments_of(mesh_, piece, a);
        mesh_.for_twins(piece.face, [&](int twin, double) {
          made.add(piece.cell, twin * corners + a, moments);
        });
      }
  return made;
}

std::vector<FacetElements<3>> MeshElements::on_facets(ThreadPool& pool) const {
  const int corners = mesh_.data.corners;
  const std::vector<MeshPieces> blocks = points(pool);
  std::vector<FacetElements<3>> made(blocks.size());
  const auto fill = [&](int k) {
    for_runs(blocks[k].points, [&](auto begin, auto end) {
      const int row = made[k].add({begin->i, begin->j, {}});
      for (int a = 0; a < corners; ++a) {
        Moments<3> sum;
        for (auto point = begin; point != end; ++point)
          sum += point->place[a] * point->measure / mesh_.total_mass *
                 Moments<3>{1, place_of(mesh_, *point)};
        mesh_.for_twins(begin->face, [&](int twin, double) {
          made[k].moments.add(row, twin * corners + a, sum);
        });
      }
    });
  };
  pool.for_each(count(blocks), fill, 16);
  return made;
}

Couplings<3> MeshElements::couplings(const Potential<3>& phi, Parts parts, ThreadPool& pool) const {
  Assembler assembler(mesh_, phi, parts);
  for (const MeshPieces& block : pieces(pool)) {
    pool.check();
    for (const Piece& piece : block.pieces) assembler.add(piece);
  }
  if (parts.places)
    for (const MeshPieces& block : points(pool))
      for_runs(block.points, [&](auto begin, auto end) { assembler.add(begin, end); });
  return assembler.finish(pool);
}

}  // namespace sdot
