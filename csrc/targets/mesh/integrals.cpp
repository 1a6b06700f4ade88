// The moments of cells and borders on a mesh.
#include "solve/border_sums.h"
#include "targets/mesh/mesh.h"

namespace sdot {
namespace {

struct Tally {
  std::vector<std::pair<int, Moments<3>>> cells;
  std::vector<BorderSums> borders;
};

class Integrator : public Visiting {
 public:
  Integrator(const Hierarchy& tree, int sites, bool balls, std::vector<Tally>& tallies)
      : tree_(tree), sites_(sites), balls_(balls), tallies_(tallies) {}

  void open(int, const std::vector<int>& field) {
    cells_.assign(field.size(), {});
    rims_.assign(balls_ ? field.size() : 0, {});
    borders_.reset(count(field));
  }
  void close(int t, const std::vector<int>& field) {
    borders_.export_to(tallies_[t].borders, field);
    for (int k = 0; k < count(rims_); ++k) {
      rims_[k].i = field[k], rims_[k].j = sites_;
      if (rims_[k].weight > 0) tallies_[t].borders.push_back(rims_[k]);
    }
    tallies_[t].cells.reserve(std::min(count(field), 16));
    for (int k = 0; k < count(field); ++k)
      if (cells_[k].mass > 0) tallies_[t].cells.emplace_back(field[k], cells_[k]);
  }

  bool takes(const Node& node, const Contest::Shortlist& list) {
    if (list.size == 1) cells_[list.winner] += {node.mass, node.first};
    return list.size == 1;
  }
  void whole(int f, int owner) {
    cells_[owner] += {tree_.mass_of(tree_.faces[f]), tree_.first_of(tree_.faces[f])};
  }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face& face = tree_.faces[f];
    const Vec3 at =
        share * (1.0 / 12) * Vec3{dot(face.density, a), dot(face.density, b), dot(face.density, c)};
    const double sum = at.x + at.y + at.z;
    cells_[owner] += {4 * sum, face.at((sum + at.x) * a + (sum + at.y) * b + (sum + at.z) * c)};
    if (!balls_) return;
    const Vec3 p = face.at(a), q = face.at(b), r = face.at(c), all = p + q + r;
    const Vec3 squares{norm2(p), norm2(q), norm2(r)};
    cells_[owner].unfolded += (sum * (norm2(all) + squares.x + squares.y + squares.z) +
                               2 * (dot(combine({p, q, r}, at), all) + dot(at, squares))) /
                              5;
  }
  void rim(int f, int owner, Vec3 place, double measure) {
    rims_[owner].add(tree_.faces[f].at(place), measure * dot(tree_.faces[f].density, place));
  }
  void border(int f, int a, int b, Vec3 from, Vec3 to, double measure) {
    const Face& face = tree_.faces[f];
    BorderSums& sums = borders_.between(a, b);
    sums.add_segment(face.at(from), face.at(to), measure * dot(face.density, from),
                     measure * dot(face.density, to));
    sums.openness += measure * tree_.sizes[f];
  }

 private:
  const Hierarchy& tree_;
  const int sites_;
  const bool balls_;
  std::vector<BorderSums> rims_;
  std::vector<Tally>& tallies_;
  std::vector<Moments<3>> cells_;
  Links<BorderSums> borders_;
};

class Outliner : public Visiting {
 public:
  static constexpr bool adds_up = false;
  using Corners = std::vector<std::pair<int, Vec3>>;
  Outliner(const Hierarchy& tree, std::vector<Corners>& tiles) : tree_(tree), tiles_(tiles) {}

  void open(int t, const std::vector<int>& field) { corners_ = &tiles_[t], field_ = field.data(); }
  void close(int, const std::vector<int>&) {}
  void whole(int f, int owner) { show_whole(tree_, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const auto add = [&](Vec3 corner) {
      corners_->emplace_back(field_[owner], tree_.faces[f].at(corner));
    };
    if (!(share > 0)) return;
    if (tree_.corners == 3) return add(a), add(b), add(c);
    // A stretch of a segment comes as triangles, and only one has a side along its foot.
    if (a.z != 0)
      std::swap(a, c);
    else if (b.z != 0)
      std::swap(b, c);
    if (a.z == 0 && b.z == 0) add(a), add(b);
  }

 private:
  const Hierarchy& tree_;
  std::vector<Corners>& tiles_;
  Corners* corners_ = nullptr;
  const int* field_ = nullptr;
};

}  // namespace

Integrals<3> MeshCells::integrate(Team& team) const {
  tiling_.update(sites_.data(), placed_, team);
  std::vector<Tally> tallies(tiling_.size());
  tiling_.sweep(up_to(tiling_.size()), sites_.data(), team,
                [&] { return Integrator(*tree_, count(sites_), tiling_.has_balls(), tallies); });
  Integrals<3> integrals;
  integrals.cells.resize(sites_.size());
  Links<BorderSums> sums;
  sums.reset(count(sites_));
  sums.all.reserve(4 * sites_.size());
  for (const Tally& tally : tallies) {
    for (const auto& [i, part] : tally.cells) integrals.cells[i] += part;
    for (const BorderSums& part : tally.borders) sums.between(part.i, part.j) += part;
  }
  integrals.borders.resize(sums.all.size());
  team.for_each(count(sums.all), [&](int k) { integrals.borders[k] = sums.all[k].border(); });
  return integrals;
}

std::vector<std::vector<Vec3>> MeshCells::outlines(Team& team) const {
  std::vector<Outliner::Corners> tiles(tiling_.size());
  tiling_.sweep(up_to(tiling_.size()), sites_.data(), team,
                [&] { return Outliner(*tree_, tiles); });
  std::vector<std::vector<Vec3>> cells(sites_.size());
  for (const auto& corners : tiles)
    for (const auto& [i, corner] : corners) cells[i].push_back(corner);
  return cells;
}

}  // namespace sdot
