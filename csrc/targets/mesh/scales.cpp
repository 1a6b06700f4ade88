// The masses of cells on a mesh and their derivative, for Newton's method.
#include "solve/rations.h"
#include "targets/mesh/inflate.h"
#include "targets/mesh/lessons.h"
#include "targets/mesh/mesh.h"

namespace sdot {
namespace {

class Weigher : public Visiting {
 public:
  Weigher(const Hierarchy& tree, std::vector<Tally>& tallies) : tree_(tree), tallies_(tallies) {}

  void open(int, const std::vector<int>& field) {
    shares_.assign(field.size(), {});
    links_.reset(count(field));
  }
  void close(int t, const std::vector<int>& field) {
    links_.export_to(tallies_[t].links, field);
    int kept = 0;
    for (int k = 0; k < count(field); ++k) {
      shares_[k].site = field[k];
      shares_[kept] = shares_[k];
      kept += shares_[k].size > 0;
    }
    tallies_[t].shares.assign(shares_.begin(), shares_.begin() + kept);
  }

  bool takes(const Node& node, const Contest::Shortlist& list) {
    if (list.size == 1) add(list.winner, node.mass, node.size, node.mass);
    return list.size == 1;
  }
  void whole(int f, int owner) {
    const double mass = tree_.mass_of(tree_.faces[f]);
    add(owner, mass, tree_.sizes[f], mass);
  }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Vec3 density = tree_.faces[f].density;
    add(owner, share * (1.0 / 3) * dot(density, a + b + c), share * tree_.sizes[f],
        density.x + density.y + density.z);
  }
  void border(int f, int a, int b, Vec3 from, Vec3 to, double measure) {
    Link& link = links_.between(a, b);
    link.conductance += measure * dot(tree_.faces[f].density, from + to) / 2;
    link.openness += measure * tree_.sizes[f];
  }
  void rim(int f, int owner, Vec3 place, double measure) {
    shares_[owner].rim += measure * dot(tree_.faces[f].density, place);
  }
  void blur(int f, int owner, double times) {
    add(owner, 0, 0, times * tree_.mass_of(tree_.faces[f]));
  }

 private:
  void add(int owner, double mass, double size, double touched) {
    Share& share = shares_[owner];
    share.mass += mass, share.size += size, share.touched += touched;
  }

  const Hierarchy& tree_;
  std::vector<Tally>& tallies_;
  std::vector<Share> shares_;
  Links<Link> links_;
};

}  // namespace

class MeshScales final : public Scales {
 public:
  MeshScales(MeshCells& cells, const Claims& claims, Team& team)
      : cells_(cells),
        tiling_(cells.tiling_),
        sites_(cells.sites()),
        size_(count(claims.masses)),
        team_(team),
        rations_(claims),
        tallies_(tiling_.size()),
        lessons_(size_) {}

  bool weigh(double effort) override {
    long allowance = rations_.reset(2 * effort);
    tiling_.update(sites_, cells_.placed_, team_);
    std::vector<char> stale(tiling_.size(), 1);
    if (count(cells_.placed_) < size_) {
      std::vector<bool> placed(size_);
      for (const int i : cells_.placed_) placed[i] = true;
      for (int turn = 0; turn < 4; ++turn)
        feed(team_.select(size_, [&](int i) { return i % 4 == turn && !placed[i]; }), 1.6, true,
             stale);
      cells_.placed_ = up_to(size_);
    }
    for (bool stepped = true;;) {
      const auto tiles =
          team_.select(tiling_.size(), [&](int t) { return std::exchange(stale[t], 0); });
      tiling_.sweep(tiles, sites_, team_, [&] { return Weigher(tiling_.tree(), tallies_); });
      add_up();
      if (std::exchange(stepped, false)) lessons_.learn(tallies_, sites_, masses_, team_);
      const auto starved = team_.select(size_, [&](int i) {
        return rations_.starves(i, masses_[i] + tiling_.has_balls() * rounding_[i],
                                sites_[i].weight);
      });
      if (starved.empty()) break;
      if ((allowance -= count(starved)) < 0) return false;
      const auto raise = [&](const std::vector<int>& hungry, bool together) {
        feed(hungry, 1, together, stale);
      };
      if (!rations_.serve(starved, raise)) return false;
    }
    join_links();
    return true;
  }

  Values rims() const override { return tiling_.has_balls() ? rims_ : Values(); }
  bool learns() const override { return true; }
  bool settle(double) override { return true; }
  const Values& masses() const override { return masses_; }
  const Values& rounding() const override { return rounding_; }

  void derivative(const Values& dampings, const Values& wanted, Laplacian& matrix) override {
    std::vector<GraphEdge> edges;
    edges.reserve(links_.all.size());
    for (const auto& [i, j, conductance, openness] : links_.all) {
      const double even =
          2 * openness / std::max(sizes_[i] / wanted[i] + sizes_[j] / wanted[j], epsilon);
      edges.push_back({i, j, std::max(conductance, std::max(dampings[i], dampings[j]) * even)});
    }
    lessons_.recite(edges);
    // Sites that follow each other are linked as if their cells stretched over any gap between
    // them.
    for (int i = 0, j = 1; j < size_; i = j++) {
      const Bounds &a = home_of(i), &b = home_of(j);
      const double span = norm(a.probe - b.probe) + norm(a.axes[2]) + norm(b.axes[2]);
      const double even = std::min(wanted[i], wanted[j]) /
                          (2 * span * norm(sites_[i].position - sites_[j].position));
      edges.push_back({i, j, std::max(dampings[i], dampings[j]) * even});
    }
    matrix = laplacian_of(size_, edges);
    lessons_.begin_step(tallies_, sites_, wanted);
  }

 private:
  const Bounds& home_of(int i) const {
    return tiling_.tree().nodes[tiling_.tile(homes_[i]).node].bounds;
  }

  // Each against the others as they stand now.
  void feed(const std::vector<int>& hungry, double helpings, bool roughly,
            std::vector<char>& stale) {
    std::vector<std::pair<Weight, std::vector<int>>> fed(hungry.size());
    team_.for_ranges(count(hungry), 8, [&](int begin, int end) {
      MeshInflater inflater(tiling_, sites_);
      for (int k = begin; k < end; ++k) {
        Site3 site = sites_[hungry[k]];
        const double goal = helpings * rations_.of(hungry[k]);
        inflater.inflate(site, goal, roughly ? goal / 3 : 0, rations_.ceiling());
        fed[k] = {site.weight, inflater.tiles};
      }
    });
    for (int k = 0; k < count(hungry); ++k) {
      sites_[hungry[k]].weight = fed[k].first;
      for (const int t : fed[k].second) tiling_.admit(t, hungry[k]), stale[t] = 1;
    }
  }

  void add_up() {
    for (Values* values : {&masses_, &sizes_, &rounding_, &rims_}) values->assign(size_, 0);
    homes_.resize(size_);
    for (int t = 0; t < count(tallies_); ++t) {
      for (const auto& [i, mass, size, touched, rim] : tallies_[t].shares) {
        if (mass >= masses_[i]) homes_[i] = t;
        masses_[i] += mass, sizes_[i] += size, rounding_[i] += 2 * epsilon * touched;
        rims_[i] += rim;
      }
    }
  }

  void join_links() {
    links_.reset(size_);
    for (const Tally& tally : tallies_) {
      for (const Link& part : tally.links) {
        Link& link = links_.between(part.i, part.j);
        link.conductance += part.conductance, link.openness += part.openness;
      }
    }
    // Rounding shifts each border by a fixed amount, which the weights can make up for. Only where
    // three meet does it leave a sliver in doubt.
    for (const auto& [i, j, conductance, openness] : links_.all) {
      const double shifted =
          4 * epsilon * conductance * max_norm(sites_[i].position - sites_[j].position);
      const double coarse = square(epsilon) * conductance * std::abs(sites_[i].weight.high);
      for (const int k : {i, j})
        rounding_[k] += shifted * (shifted < masses_[k] ? shifted / masses_[k] : 1) + coarse;
    }
  }

  MeshCells& cells_;
  Tiling& tiling_;
  Site3* const sites_;
  const int size_;
  Team& team_;
  Rations rations_;
  std::vector<Tally> tallies_;
  Values masses_, sizes_, rounding_, rims_;
  std::vector<int> homes_;  // a tile with much of each cell
  Links<Link> links_;
  Lessons lessons_;
};

std::unique_ptr<Scales> MeshCells::scales(const Claims& claims, Team& team) {
  return std::make_unique<MeshScales>(*this, claims, team);
}

}  // namespace sdot
