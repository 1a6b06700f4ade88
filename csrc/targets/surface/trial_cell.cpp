#include "targets/surface/trial_cell.h"

namespace sdot {
namespace {

// A single sample could carry a cell right past the range that the root finder accepts. And a cell
// that has come back empty twice may be too thin for them.
constexpr int least_samples = 2, sampled_attempts = 2;
constexpr int crowd = 64;  // with fewer candidates, a second bound costs more than it saves

double power_at(const Cost& cost, const Site3& site, double squared_distance) {
  return Weight{cost.at(squared_distance + least_square).value} - site.weight;
}

}  // namespace

Weight SurfaceTrial::solve(int i, const RootFinder& finder) {
  const Weight weight = search(cells_.sites_[i], i, finder);
  reached_[i].clear();
  for (const Visit& visit : visited_)
    if (is_reached(visit)) reached_[i].push_back({visit.tile, i + visit.shift * cells_.size_});
  return weight;
}

Weight SurfaceTrial::search(const Site3& site, int self, const RootFinder& finder) {
  site_ = site, self_ = self;
  const double room = finder.bound - site.weight, grain = cells_.samples_->grain;
  const auto raised = [&] { return rise_ < room ? site.weight + rise_ : finder.bound; };
  win_samples(finder.goal, room);
  if (finder.goal >= least_samples * grain && finder.attempt < sampled_attempts) return raised();

  const double enough = square(RootFinder::too_small) * finder.goal;
  double lowest, radius;
  for (;; win_samples(4 * std::max(goal_, grain), room)) {
    lowest = list_pieces(), radius = finder.radius_of(mass_at(raised(), enough));
    if (radius >= RootFinder::too_small) break;
    if (rise_ >= room || goal_ >= 1) return raised();
  }
  // For the digits, rises are taken from the own weight only if that is near.
  const double ground = std::clamp(0.0, lowest, rise_);
  const Weight base = ground == rise_ ? raised() : site.weight + ground;
  const double rise = finder.narrow({{lowest - ground, 0}, {rise_ - ground, radius}},
                                    [&](double by) { return mass_at(base + by, enough); });
  return rise == rise_ - ground ? raised() : base + rise;
}

void SurfaceTrial::win_samples(double goal, double most_rise) {
  goal_ = goal, rise_ = most_rise, won_mass_ = 0;
  visited_.clear(), won_.clear();
  const Tiling::Region& root = tiling_.region(0);
  EightSites rivals;
  for (int k = 0; k < 8 && !root.parts; ++k) rivals.set(k, tiling_.sites[root.reference]);
  for (int shift = 0; shift < count(cells_.shifts_); ++shift)
    descend(
        root,
        root.parts ? 0 : bounds_->compare(tiling_.tree.boxes[0], rivals, shifted(shift)).first[0],
        shift);
  if (rise_ == infinity) rise_ = won_.back().first;  // it asks for more than there is
}

// Any site's power bounds the least one from above, and so bounds the rise from below.
void SurfaceTrial::descend(const Tiling::Region& region, double least_rise, int shift) {
  const Site3 copy = shifted(shift);
  if (!region.parts)
    return visited_.push_back({least_rise, region.tile, shift}), scan(region.tile, copy);
  const EightBoxes& boxes = tiling_.tree.boxes[tiling_.tree.nodes[region.node].data];
  auto [lowest, at_probes] = bounds_->compare(boxes, tiling_.rivals(region), copy);
  int order[8], size = 0;
  for (int k = 0; k < region.parts; ++k) order[size] = k, size += !(lowest[k] > rise_);
  // In a pile or on a line, the candidate that is next to the site in the list bounds it best.
  if (count(region.candidates) > 4 * crowd && size) {
    EightSites next = tiling_.rivals(region);
    bool is_crowded = false;
    for (int turn = 0; turn < size; ++turn) {
      const std::vector<int>& listed = tiling_.region(region.first_part + order[turn]).candidates;
      if (count(listed) <= crowd) continue;
      next.set(order[turn],
               tiling_.sites[*std::lower_bound(listed.begin(), listed.end() - 1, self_)]);
      is_crowded = true;
    }
    const Eight second = is_crowded ? bounds_->compare(boxes, next, copy).first : lowest;
    for (int k = 0; k < 8; ++k) lowest[k] = std::max(lowest[k], second[k]);
  }
  for (int turn = 0; turn < size; ++turn) {
    for (int k = turn + 1; k < size; ++k)
      if (at_probes[order[k]] < at_probes[order[turn]]) std::swap(order[k], order[turn]);
    const int k = order[turn];
    if (tiling_.has_balls)
      lowest[k] = std::max(
          lowest[k], power_at(tiling_.cost, copy, boxes.get(k).squared_distance(copy.position)));
    if (!(lowest[k] > rise_)) descend(tiling_.region(region.first_part + k), lowest[k], shift);
  }
}

void SurfaceTrial::scan(int tile, const Site3& copy) {
  const TileSamples::Tile& own = cells_.samples_->of(tile, *bounds_);
  if (lags_.size() < own.samples.size()) lags_.resize(own.samples.size());
  bounds_->lags(own.samples.data(), count(own.samples), copy, lags_.data());
  for (int k = 0; k < own.size; ++k) {
    double rise = lags_[k / 8][k % 8];
    if (rise > rise_) continue;
    if (tiling_.has_balls)
      rise = std::max(rise, power_at(tiling_.cost, copy,
                                     norm2(own.samples[k / 8].places.get(k % 8) - copy.position)));
    const double mass = own.masses[k / 8][k % 8];
    if (rise > rise_) continue;
    auto at = won_.emplace(won_.end());
    for (; at != won_.begin() && at[-1].first > rise; --at) *at = at[-1];
    *at = {rise, mass};
    for (won_mass_ += mass; count(won_) > 1 && won_mass_ - won_.back().second >= goal_;
         won_.pop_back())
      won_mass_ -= won_.back().second;
    if (won_mass_ >= goal_) rise_ = won_.back().first;
  }
}

double SurfaceTrial::list_pieces() {
  pieces_.clear(), rivals_.clear();
  TileWalker walker(tiling_, *bounds_);
  double lowest = rise_;
  bool has_cell = false;
  for (const Visit& visit : visited_) {
    if (!is_reached(visit)) continue;
    const std::vector<int>& ids = tiling_.tile(visit.tile).candidates;
    const auto add_leaf = [&](const Node& node, const Bounds::List& list) {
      if (node.mass == 0 || node.children) return node.mass == 0;
      const int first = count(rivals_);
      for (int k = -1; k < list.size; ++k) {  // the owner comes first, since it cuts off most
        const int copy = ids[k < 0 ? list.owner : list.begin[k]];
        has_cell |= cells_.site_of(copy) == self_;
        if (cells_.site_of(copy) != self_ && (k < 0 || copy != ids[list.owner]))
          rivals_.push_back(copy);
      }
      for (int f = node.begin; f < node.end; ++f)
        pieces_.push_back({f, visit.shift, first, count(rivals_) - first});
      return true;
    };
    const auto choose = [&](const EightBoxes& boxes, const Bounds::Lists& lists) {
      EightSites owners;
      for (int k = 0; k < 8; ++k) owners.set(k, tiling_.sites[ids[lists.of[k].owner]]);
      const Eight least = bounds_->compare(boxes, owners, shifted(visit.shift)).first;
      unsigned chosen = 0;
      for (int k = 0; k < boxes.size; ++k) chosen |= unsigned(!(least[k] > rise_)) << k;
      return chosen;
    };
    walker.walk(visit.tile, add_leaf, choose);
    lowest = std::min(lowest, visit.least_rise);
  }
  // The cells that lie beneath a site's own are not known, so it must keep that.
  return has_cell ? std::clamp(0.0, lowest, rise_) : lowest;
}

// A weight that gives enough is an upper bound, so the faces without any are done with.
double SurfaceTrial::mass_at(Weight weight, double enough) {
  if (!meter_) meter_ = cells_.meter();
  double total = 0;
  Vec3 somewhere = place;
  for (Piece& piece : pieces_) {
    const Vec3 shift = cells_.shifts_[piece.shift];
    Vec3 x;
    piece.mass = meter_->mass(piece.face, {site_.position + shift, weight},
                              rivals_.data() + piece.first_rival, piece.rivals, x);
    if (piece.mass > total) somewhere = x - shift;
    total += piece.mass;
  }
  if (total < enough) return total;
  place = somewhere;
  pieces_.erase(std::remove_if(pieces_.begin(), pieces_.end(),
                               [](const Piece& piece) { return !(piece.mass > 0); }),
                pieces_.end());
  return total;
}

Vec3 SurfaceCells::try_site(Site3& site, const RootFinder& finder, int&) const {
  SurfaceTrial trial(*this, nullptr);
  site.weight = trial.search({site.position, sites_[0].weight}, -1, finder);
  return trial.place;
}

}  // namespace sdot
