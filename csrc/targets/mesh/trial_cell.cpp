// The mass of one cell on a mesh at trial weights.
//
// Clipping the mesh for each trial would be slow. A branch-and-bound search instead collects the
// pieces that the site would take first, on each of which the mass is a known function of the
// weight. As they come in, the root finder lowers the weight, which prunes the rest of the search.
// Unless the mass that is sought is small, samples take the place of pieces.
#include "targets/mesh/mesh.h"

namespace sdot {
namespace {

class MeshTrialCell final : public TrialCell, public PieceVisitor {
 public:
  MeshTrialCell(const Tiling& tiling, const Site3* sites, TileSamples* samples,
                std::vector<int>* reached)
      : tiling_(tiling),
        tree_(tiling.tree()),
        sites_(sites),
        samples_(samples),
        reached_(reached),
        clipper_(tree_),
        search_(tiling, sites) {
    if (samples) sampled_.emplace(tiling, sites, *samples);
  }

  Weight solve(int i, const RootFinder& finder) override {
    const bool estimates = samples_->resolve(finder.goal);
    const Weight weight =
        estimates ? sampled_->solve(i, finder) : search_from(sites_[i], i, finder);
    (estimates ? sampled_->search : search_).list_reached(reached_[i]);
    return weight;
  }

  // For any site.
  Weight search_from(const Site3& site, int self, const RootFinder& finder) {
    finder_ = finder;
    const double room = finder.bound - site.weight;
    first_rise_ = infinity;
    pieces_.clear(), locations_.clear();
    settled_ = 0;
    search_.run(site, self, room, [&](int tile) { collect(tile); });
    if (count(pieces_) > settled_) lower_rise();
    if (rise_ == infinity) {  // it asks for more than there is
      rise_ = first_rise_;
      for (const Piece& piece : pieces_) rise_ = std::max(rise_, rise_for_all(piece));
    }
    return rise_ < room ? site_.weight + rise_ : finder.bound;
  }

  Vec3 place;  // where the cell first takes mass

 private:
  // A triangle on which the rise that it takes to win is linear. Corners are sorted by it.
  struct Piece {
    std::array<double, 3> rise, density;
    int location = -1;

    double mass_below(double level) const {
      const double total = (density[0] + density[1] + density[2]) / 3;
      if (level >= rise[2]) return total;
      if (level <= rise[0]) return 0;
      const int tip = level <= rise[1] ? 0 : 2;
      const double s = (level - rise[tip]) / (rise[1] - rise[tip]),
                   t = (level - rise[tip]) / (rise[2 - tip] - rise[tip]);
      const double corner =
          s * t *
          (density[tip] +
           (s * (density[1] - density[tip]) + t * (density[2 - tip] - density[tip])) / 3);
      return tip == 0 ? corner : total - corner;
    }
  };
  // Where a piece lies, which matters if the cell keeps to a ball.
  struct Location {
    int face;
    std::array<Vec3, 3> places;
  };

  void collect(int tile) {
    const Tiling::Region& region = tiling_.tile(tile);
    open(tile, region.candidates);
    clipper_.sweep(region.node, sites_, region.candidates, region.reference, *this);
    // Lowering goes through all the pieces, so it waits until there are half as many again.
    if (2 * count(pieces_) > 3 * settled_) lower_rise();
  }

  void lower_rise() {
    const auto mass_at = [&](double rise) {
      double mass = 0;
      for (const Piece& piece : pieces_) mass += mass_below(piece, rise);
      return mass;
    };
    const double low =
        tiling_.has_balls() ? std::max(first_rise_, -site_.weight.high) : first_rise_;
    double high = low;
    for (const Piece& piece : pieces_) high = std::max(high, std::min(rise_for_all(piece), rise_));
    const Bracket bracket{{low, 0}, {high, finder_.radius_of(mass_at(high))}};
    settled_ = count(pieces_);
    if (bracket.high.y < RootFinder::too_small) return;
    rise_ = finder_.narrow(bracket, mass_at);
    const auto beyond = [&](const Piece& piece) { return piece.rise[0] > rise_; };
    pieces_.erase(std::remove_if(pieces_.begin(), pieces_.end(), beyond), pieces_.end());
    settled_ = count(pieces_);
  }

  double mass_below(const Piece& piece, double level) const {
    if (piece.location < 0 || level <= piece.rise[0] || level >= rise_for_all(piece))
      return piece.mass_below(level);
    const Location& where = locations_[piece.location];
    double mass = 0;
    const auto add = [&](Vec3 a, Vec3 b, Vec3 c) {
      clip_to_ball<true>(
          tree_, where.face, {site_.position, site_.weight + level}, {a, b, c},
          [&](Vec3 x, Vec3 y, Vec3 z, double share) {
            mass += share / 3 * dot(tree_.faces[where.face].density, x + y + z);
          },
          [](Vec3, double) {});
    };
    const auto towards = [&](int from, int to) {
      if (level >= piece.rise[to]) return where.places[to];
      return where.places[from] + (level - piece.rise[from]) / (piece.rise[to] - piece.rise[from]) *
                                      (where.places[to] - where.places[from]);
    };
    add(where.places[0], towards(0, 1), towards(0, 2));
    if (level > piece.rise[1] && level < piece.rise[2])
      add(where.places[1], towards(1, 2), towards(0, 2));
    return mass;
  }

  double rise_for_all(const Piece& piece) const {
    double rise = piece.rise[2];
    for (int k = 0; k < 3 && piece.location >= 0; ++k) {
      const Location& where = locations_[piece.location];
      rise = search_.rise_at(tree_.faces[where.face].at(where.places[k]), rise);
    }
    return rise;
  }

  Vec3 rises_at(int face, int neighbour) const {
    return tree_.differences(face, clipper_.site(neighbour), site_);
  }

 public:  // for the clipper
  static constexpr bool adds_up = false, prunes = true;

  bool handles_node(const Node& node, const Culler::List& list) const {
    const int* const rival = std::lower_bound(list.begin, list.begin + list.size - 1, search_.self,
                                              [&](int k, int self) { return ids[k] < self; });
    const OrientedBox bounds = tree_.bounds(node);
    return node.mass == 0 || search_.least_rise(bounds, clipper_.site(list.owner)) > rise_ ||
           search_.least_rise(bounds, clipper_.site(*rival)) > rise_;
  }

  bool wants(int face, int neighbour, const Vec3* corners, int size) const {
    const Vec3 rises = rises_at(face, neighbour);
    return std::any_of(corners, corners + size,
                       [&](Vec3 corner) { return dot(rises, corner) <= rise_; });
  }

  void whole(int face, int owner) { visit_whole(tree_, face, owner, *this); }

  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    const Face& face = tree_.faces[f];
    const Vec3 rises = rises_at(f, owner);
    if (dot(rises, b) < dot(rises, a)) std::swap(a, b);
    if (dot(rises, c) < dot(rises, b)) std::swap(b, c);
    if (dot(rises, b) < dot(rises, a)) std::swap(a, b);
    const Vec3 density = share * face.density;
    if (dot(rises, a) > rise_ || !(dot(density, a + b + c) > 0)) return;
    pieces_.push_back({{dot(rises, a), dot(rises, b), dot(rises, c)},
                       {dot(density, a), dot(density, b), dot(density, c)}});
    if (tiling_.has_balls()) {
      pieces_.back().location = count(locations_);
      locations_.push_back({f, {a, b, c}});
    }
    if (dot(rises, a) < first_rise_) first_rise_ = dot(rises, a), place = face.at(a);
  }

 private:
  const Tiling& tiling_;
  const Bvh& tree_;
  const Site3* sites_;
  TileSamples* samples_;
  std::vector<int>* reached_;
  FaceClipper clipper_;
  TileSearch search_;
  std::optional<SampledTrial> sampled_;
  const Site3& site_ = search_.site;
  double& rise_ = search_.rise;  // at which it gets enough of what has been seen
  double first_rise_ = 0;        // at which it gets any mass
  int settled_ = 0;              // the pieces that there were when the rise was last lowered
  RootFinder finder_{};
  std::vector<Piece> pieces_;
  std::vector<Location> locations_;
};

}  // namespace

std::unique_ptr<TrialCell> MeshCells::trial_cell(TileSamples& samples,
                                                 std::vector<int>* reached) const {
  return std::make_unique<MeshTrialCell>(tiling_, sites_.data(), &samples, reached);
}

Vec3 MeshCells::try_site(Site3& site, const RootFinder& finder, int&) const {
  MeshTrialCell trial(tiling_, sites_.data(), nullptr, nullptr);
  site.weight = trial.search_from({site.position, sites_[0].weight}, 0, finder);
  return trial.place;
}

}  // namespace sdot
