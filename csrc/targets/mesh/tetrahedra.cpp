// A mesh of tetrahedra, in a tree of boxes. A cell takes whole nodes, and cuts the rest.
#include "base/kd_tree.h"
#include "targets/mesh/elements.h"
#include "targets/mesh/mesh.h"
#include "targets/solid/solid.h"

namespace sdot {
namespace {

using Place = Polyhedron<4>::Point;  // barycentric
using Part = std::array<Place, 4>;

constexpr int leaf_size = 4;
constexpr Part own_corners{{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}}};

Place mix(const Part& part, const Place& shares) {
  Place sum{};
  for (int c = 0; c < 4; ++c)
    for (int k = 0; k < 4; ++k) sum[k] += shares[c] * part[c][k];
  return sum;
}

// Fans a piece out from its first vertex: visit(label, part, share), where the part's first three
// corners lie on a facet with that label.
template <class Visit>
void for_parts(Polyhedron<4>& piece, Visit visit) {
  const Place apex = piece.vertex(0);
  const auto arm = [&](const Place& x) {
    return Vec3{x[0] - apex[0], x[1] - apex[1], x[2] - apex[2]};
  };
  piece.for_facets([&](int label, const int* vertices, int size) {
    for (int k = 2; k < size; ++k) {
      const Part part{piece.vertex(vertices[0]), piece.vertex(vertices[k - 1]),
                      piece.vertex(vertices[k]), apex};
      visit(label, part, std::abs(dot(arm(part[0]), cross(arm(part[1]), arm(part[2])))));
    }
  });
}

// Calls visit(place, weight) for the five points of the rule of Hammer, Marlowe and Stroud.
template <class Visit>
void for_cubic_rule(const Part& part, Visit visit) {
  for (int k = -1; k < 4; ++k) {
    Place shares;
    for (int c = 0; c < 4; ++c) shares[c] = k < 0 ? 0.25 : c == k ? 0.5 : 1.0 / 6;
    visit(mix(part, shares), k < 0 ? -0.8 : 0.45);
  }
}

struct Tetrahedron {
  std::array<Vec3, 4> corners;
  Place masses;  // that it would have, were the density all over as at each corner
  int face;

  Vec3 at(const Place& place) const {
    return place[0] * corners[0] + place[1] * corners[1] + place[2] * corners[2] +
           place[3] * corners[3];
  }

  double mass_at(const Place& place) const {
    return std::inner_product(place.begin(), place.end(), masses.begin(), 0.0);
  }

  Moments<3> moments_of(const Part& part, double share) const {
    Place weights;
    double sum = 0;
    for (int c = 0; c < 4; ++c) sum += weights[c] = share / 20 * mass_at(part[c]);
    for (double& weight : weights) weight += sum;
    return {5 * sum, at(mix(part, weights))};
  }
};

struct BoxNode : KdNode {
  BoundingBox span;
  Moments<3> moments;
};

struct Tree {
  std::vector<Tetrahedron> all;
  std::vector<BoxNode> nodes;
  Polyhedron<4> whole{{{own_corners[0], {1, 2, 3}, {-1, -1, -1}},
                       {own_corners[1], {0, 3, 2}, {-1, -1, -1}},
                       {own_corners[2], {0, 1, 3}, {-1, -1, -1}},
                       {own_corners[3], {0, 2, 1}, {-1, -1, -1}}}};
};

// Calls take(node) for each node that lies inside a cell, and goes into it only if that returns
// false. Calls part(tetrahedron, facet, corners, share) for all else inside the cell, with the
// facet that the part stands on, or −1.
class Search {
 public:
  template <class Take, class Visit>
  static void run(const Tree& tree, const Cell& cell, Take take, Visit part) {
    if (cell.facets.empty()) return;
    Search search(tree, cell);
    search.descend(tree.nodes[0], 0, take, part);
  }
  // The same, but it goes into every node.
  template <class Visit>
  static void run(const Tree& tree, const Cell& cell, Visit part) {
    run(tree, cell, [](const BoxNode&) { return false; }, part);
  }

 private:
  Search(const Tree& tree, const Cell& cell) : tree_(tree), cell_(cell) {
    for (int v = 0; v < cell.shape.size(); ++v) span_.include(as_vec(cell.shape.vertex(v)));
    for (int f = 0; f < count(cell.facets); ++f)
      if (const int j = cell.facets[f].neighbour; j >= 0)
        walls_.push_back({bisector(cell.site, cell.sites[j]), f});
  }

  // The walls from `first` on are those that may cross it.
  template <class Take, class Visit>
  void descend(const BoxNode& node, int first, Take take, Visit part) {
    constexpr double margin = 1e-12;  // far above the rounding in a vertex of the cell
    for (int k = 0; k < 3; ++k)
      if (node.span.low[k] > span_.high[k] + margin || node.span.high[k] < span_.low[k] - margin)
        return;
    const int end = count(walls_);
    const Vec3 middle = node.span.middle(), size = node.span.size();
    bool outside = false;
    for (int w = first; w < end && !outside; ++w) {
      const Wall wall = walls_[w];
      double variation = 0;
      for (int k = 0; k < 3; ++k)
        variation += std::abs(wall.plane.slope[k]) * (size[k] / 2 + margin);
      outside = wall.at(middle) < -variation;
      if (wall.at(middle) <= variation) walls_.push_back(wall);
    }
    if (!outside && !(count(walls_) == end && take(node))) {
      for (int side = 0; side < 2 && node.children; ++side)
        descend(tree_.nodes[node.children + side], end, take, part);
      for (int t = node.begin; t < node.end && !node.children; ++t) clip(tree_.all[t], end, part);
    }
    walls_.resize(end);
  }

  // In barycentric coordinates, and with ties going to the first site. A facet that runs along a
  // side of two tetrahedra then counts once.
  template <class Visit>
  void clip(const Tetrahedron& tetrahedron, int first, Visit part) {
    crossing_.clear();
    for (int w = first; w < count(walls_); ++w) {
      Polyhedron<4>::Plane plane{{},
                                 cell_.facets[walls_[w].facet].neighbour < cell_.self ? -tiny : 0};
      int lost = 0;
      for (int k = 0; k < 4; ++k)
        lost += (plane.slope[k] = walls_[w].at(tetrahedron.corners[k])) + plane.level < 0;
      if (lost == 4) return;
      if (lost) crossing_.emplace_back(plane, walls_[w].facet);
    }
    if (crossing_.empty()) return part(tetrahedron, -1, own_corners, 1.0);
    piece_.reset(tree_.whole);
    for (const auto& [plane, facet] : crossing_) piece_.clip(plane, facet);
    for_parts(piece_, [&](int facet, const Part& corners, double share) {
      part(tetrahedron, facet, corners, share);
    });
  }

  struct Wall {
    Polyhedron<3>::Plane plane;
    int facet;

    double at(Vec3 x) const { return dot(as_vec(plane.slope), x) + plane.level; }
  };

  const Tree& tree_;
  const Cell& cell_;
  BoundingBox span_;
  std::vector<Wall> walls_;
  std::vector<std::pair<Polyhedron<4>::Plane, int>> crossing_;
  Polyhedron<4> piece_;
};

class TetrahedronElements final : public MeshElements {
 public:
  TetrahedronElements(const Simplices& mesh, const Tree& tree, const Polyhedra& diagram)
      : MeshElements(mesh, diagram.size()), tree_(tree), diagram_(diagram) {}

 private:
  std::vector<MeshPieces> pieces(ThreadPool& pool) const override {
    std::vector<MeshPieces> found(cells_);
    diagram_.for_cells(pool, [&](int i, const Cell& cell) {
      Search::run(tree_, cell, [&](const Tetrahedron& t, int, const Part& part, double share) {
        if (share == 0) return;
        for_cubic_rule(part, [&](const Place& place, double weight) {
          found[i].add(t.face, i, 4, place, share * weight * mesh_.sizes[t.face]);
        });
      });
    });
    return found;
  }

  std::vector<MeshPieces> points(ThreadPool& pool) const override {
    std::vector<MeshPieces> found(cells_);
    diagram_.for_cells(pool, [&](int i, const Cell& cell) {
      Search::run(tree_, cell, [&](const Tetrahedron& t, int facet, const Part& part, double) {
        const int j = facet < 0 ? -1 : cell.facets[facet].neighbour;
        if (j < i) return;
        const Vec3 a = t.at(part[0]), b = t.at(part[1]) - a, c = t.at(part[2]) - a;
        const double measure = jacobian_scale(diagram_, i, j) * norm(cross(b, c)) / 2;
        for (int k = 0; k < 7; ++k) {
          const double s = triangle_rule.along[k], r = triangle_rule.across[k];
          found[i].points.push_back(
              {t.face, i, j, mix(part, {1 - s - r, s, r, 0}), triangle_rule.weights[k] * measure});
        }
      });
    });
    return found;
  }

  const Tree& tree_;
  const Polyhedra& diagram_;
};

class Tetrahedra final : public Solid {
 public:
  Tetrahedra(Simplices mesh, ThreadPool& pool) : mesh_(std::move(mesh)) {
    mesh_.describe(*this);
    const auto [low, size, _] = frame.box;
    domain = {low, {{{size.x, 0, 0}, {0, size.y, 0}, {0, 0, size.z}}}};
    std::vector<Vec3> centres;
    for (int f = 0; f < mesh_.data.size(); ++f) {
      if (mesh_.sizes[f] == 0) continue;
      Tetrahedron& made = tree_.all.emplace_back();
      made.face = f;
      for (int k = 0; k < 4; ++k) {
        made.corners[k] = frame.to_box(mesh_.data.corner(f, k));
        made.masses[k] = mesh_.sizes[f] * mesh_.data.value(f, k) / mesh_.total_mass;
      }
      centres.push_back(made.at({0.25, 0.25, 0.25, 0.25}));
    }
    tree_.all = permuted(tree_.all, kd_order(centres, pool));
    tree_.nodes = kd_nodes<BoxNode>(count(tree_.all), kd_split_above(leaf_size));
    for (auto node = tree_.nodes.rbegin(); node != tree_.nodes.rend(); ++node) {
      for (int side = 0; side < 2 && node->children; ++side) {
        const BoxNode& child = tree_.nodes[node->children + side];
        node->moments += child.moments;
        node->span.include(child.span.low), node->span.include(child.span.high);
      }
      for (int t = node->begin; t < node->end && !node->children; ++t) {
        node->moments += tree_.all[t].moments_of(own_corners, 1);
        for (const Vec3 corner : tree_.all[t].corners) node->span.include(corner);
      }
    }
  }

  Interior integrate(const Cell& cell, int, Detail detail, FacetMeans* means,
                     FacetSums* sums) const override {
    Moments<3> held;
    Values largest(cell.facets.size());  // of the parts of each facet
    const auto take = [&](const BoxNode& node) { return held += node.moments, true; };
    Search::run(
        tree_, cell, take, [&](const Tetrahedron& t, int facet, const Part& part, double share) {
          if (share > 0) held += t.moments_of(part, share);
          if (facet < 0) return;
          const Vec3 a = t.at(part[0]), b = t.at(part[1]) - a, c = t.at(part[2]) - a;
          const double area = norm(cross(b, c)) / 2;
          largest[facet] = std::max(largest[facet], area);
          const Vec3 masses = area / mesh_.sizes[t.face] *
                              Vec3{t.mass_at(part[0]), t.mass_at(part[1]), t.mass_at(part[2])};
          means[facet].density += (masses.x + masses.y + masses.z) / 3;
          if (detail == Detail::masses) return;
          for (int k = 0; k < 7; ++k) {
            const double s = triangle_rule.along[k], r = triangle_rule.across[k];
            sums[facet].add(a + s * b + r * c,
                            triangle_rule.weights[k] * dot(masses, {1 - s - r, s, r}));
          }
        });
    // A facet whose area is all rounding may have less than a part, and would seem dense.
    for (int f = 0; f < count(cell.facets); ++f)
      means[f].density /= std::max({norm(cell.facets[f].area), largest[f], tiny});
    return {held, 16 * epsilon * held.mass};
  }

  double cost(const Cell& cell, Vec3 point) const override {
    double sum = 0;
    const auto add_part = [&](Tetrahedron t, int, const Part& part, double share) {
      for (Vec3& corner : t.corners) corner -= point;
      for_cubic_rule(part, [&](const Place& place, double weight) {
        sum += share * weight * t.mass_at(place) * norm2(t.at(place));
      });
    };
    Search::run(tree_, cell, add_part);
    return sum;
  }

  std::vector<Vec3> outline(const Cell& cell) const override {
    std::vector<Vec3> corners;
    Search::run(tree_, cell, [&](const Tetrahedron& t, int, const Part& part, double share) {
      for (int c = 0; c < 4 && share > 0; ++c) corners.push_back(t.at(part[c]));
    });
    return corners;
  }

  void differentiate(const StraightCells<3>&, const Polyhedra& diagram, const Potential<3>& phi,
                     Parts, double* gradient, ThreadPool& pool) const override {
    std::vector<std::vector<std::pair<int, FaceMeans>>> found(diagram.size());
    diagram.for_cells(pool, [&](int i, const Cell& cell) {
      const auto add_part = [&](const Tetrahedron& t, int, const Part& part, double share) {
        if (share == 0) return;
        if (found[i].empty() || found[i].back().first != t.face)
          found[i].emplace_back(t.face, FaceMeans{});
        for_cubic_rule(part, [&](const Place& place, double weight) {
          found[i].back().second.add(place, mesh_.frame.unit * (t.at(place) - phi.points[i]),
                                     phi.levels[i], share * weight, t.mass_at(place));
        });
      };
      Search::run(tree_, cell, add_part);
    });

    for (const auto& of_cell : found)
      for (const auto& [face, means] : of_cell)
        mesh_.add_gradient(face, mesh_.sizes[face] / mesh_.total_size, means, gradient);
  }

  std::unique_ptr<Elements<3>> elements_of(const StraightCells<3>&,
                                           const Polyhedra& diagram) const override {
    return std::make_unique<TetrahedronElements>(mesh_, tree_, diagram);
  }

 private:
  const Simplices mesh_;
  Tree tree_;
};

}  // namespace

std::shared_ptr<const AnyTarget> make_tetrahedra(Simplices mesh, ThreadPool& pool) {
  return std::make_shared<Tetrahedra>(std::move(mesh), pool);
}

}  // namespace sdot
