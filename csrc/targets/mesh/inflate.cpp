#include "targets/mesh/inflate.h"

namespace sdot {

void MeshInflater::inflate(Site3& site, double goal, double grain, Weight ceiling) {
  site_ = site, goal_ = goal, grain_ = grain;
  for (int pass = 0; pass < 3; ++pass) {
    const double room = rise_ = ceiling - site_.weight;
    first_rise_ = infinity;
    patches_.clear(), whereabouts_.clear();
    reached_.clear();
    search(tiling_.region(0));
    if (rise_ == infinity) {  // it asks for more than there is
      rise_ = first_rise_;
      for (const Patch& patch : patches_) rise_ = std::max(rise_, rise_for_all(patch));
    }
    site_.weight = rise_ < room ? site_.weight + rise_ : ceiling;
    if (rise_ >= room) break;
    // A long way up leaves too few digits for a narrow window, as between sites that tie.
    if (rise_ - first_rise_ > 1e-12 * std::abs(rise_)) break;
  }
  site = site_;
  tiles.clear();
  for (const auto& [least, tile] : reached_)
    if (least <= rise_ + 4 * epsilon * std::abs(rise_)) tiles.push_back(tile);
}

// Any site's power bounds the least one from above, and so bounds the rise from below.
double MeshInflater::least_rise(const Bounds& bounds, const Site3& rival) const {
  const double lead = bounds.least_lead(rival, site_);
  return tiling_.has_balls() ? std::max(lead, power_range(site_, bounds).x) : lead;
}

void MeshInflater::search(const Tiling::Region& region) {
  if (!region.parts) {
    const Bounds& bounds = tree_.nodes[region.node].bounds;
    reached_.emplace_back(least_rise(bounds, sites_[region.favourite]), region.tile);
    const std::size_t known = patches_.size();
    cutter_.sweep(region.node, sites_, region.field, region.favourite, *this);
    if (patches_.size() > known) lower_rise();
    return;
  }
  double promise[4];
  for (int k = 0; k < region.parts; ++k) {
    const auto& part = tiling_.region(region.first_part + k);
    const Vec3 probe = tree_.nodes[part.node].bounds.probe;
    promise[k] = rise_at(probe, rough_lead(sites_[part.favourite], site_, probe));
  }
  for (int turn = 0; turn < region.parts; ++turn) {
    double* const best = std::min_element(promise, promise + region.parts);
    *best = infinity;
    const auto& part = tiling_.region(region.first_part + static_cast<int>(best - promise));
    if (least_rise(tree_.nodes[part.node].bounds, sites_[part.favourite]) <= rise_) search(part);
  }
}

bool MeshInflater::takes(const Node& node, const Contest::Shortlist& list) {
  if (node.mass == 0 || least_rise(node.bounds, cutter_.site(list.winner)) > rise_) return true;
  if (node.mass <= grain_) {
    add_point(node.bounds.probe, list.winner, node.mass);
    return true;
  }
  if (node.children || node.mass > 32 * grain_) return false;
  for (int f = node.begin; f < node.end; ++f) {
    const double mass = tree_.mass_of(tree_.faces[f]);
    const int points = static_cast<int>(std::ceil(mass / grain_));
    for (int k = 0; k < points;
         ++k) {  // evenly along one coordinate, by the golden ratio along the other
      const double along = (k + 0.5) / points, turn = 0.5 + 0.618034 * k, across = turn - int(turn);
      const double root = tree_.corners == 2 ? along : std::sqrt(along),
                   side = tree_.corners == 2 ? 0 : root * across;
      const Vec3 x = tree_.faces[f].at({1 - root, root - side, side});
      add_point(x, cutter_.contest().winner_at(x), mass / points);
    }
  }
  return true;
}

void MeshInflater::add_point(Vec3 x, int owner, double mass) {
  const double rise = rise_at(x, Lead(cutter_.site(owner), site_)(x));
  if (rise > rise_) return;
  patches_.push_back({{rise, rise, rise}, {mass, mass, mass}});
  if (rise < first_rise_) first_rise_ = rise, place = x;
}

Vec3 MeshInflater::rises_at(int face, int rival) const {
  return tree_.leads(face, cutter_.site(rival), site_);
}

bool MeshInflater::wants(int face, int rival, const Vec3* corners, int size) const {
  const Vec3 rises = rises_at(face, rival);
  return std::any_of(corners, corners + size,
                     [&](Vec3 corner) { return dot(rises, corner) <= rise_; });
}

void MeshInflater::triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
  const Face& face = tree_.faces[f];
  const Vec3 rises = rises_at(f, owner);
  if (dot(rises, b) < dot(rises, a)) std::swap(a, b);
  if (dot(rises, c) < dot(rises, b)) std::swap(b, c);
  if (dot(rises, b) < dot(rises, a)) std::swap(a, b);
  const Vec3 density = share * face.density;
  if (dot(rises, a) > rise_ || !(dot(density, a + b + c) > 0)) return;
  patches_.push_back({{dot(rises, a), dot(rises, b), dot(rises, c)},
                      {dot(density, a), dot(density, b), dot(density, c)}});
  if (tiling_.has_balls()) {
    patches_.back().whereabouts = count(whereabouts_);
    whereabouts_.push_back({f, {a, b, c}});
  }
  if (dot(rises, a) < first_rise_) first_rise_ = dot(rises, a), place = face.at(a);
}

double MeshInflater::Patch::mass_below(double level) const {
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

double MeshInflater::rise_for_all(const Patch& patch) const {
  double rise = patch.rise[2];
  for (int k = 0; k < 3 && patch.whereabouts >= 0; ++k) {
    const Whereabouts& where = whereabouts_[patch.whereabouts];
    rise = rise_at(tree_.faces[where.face].at(where.places[k]), rise);
  }
  return rise;
}

double MeshInflater::mass_below(const Patch& patch, double level) const {
  if (patch.whereabouts < 0 || level <= patch.rise[0] || level >= rise_for_all(patch))
    return patch.mass_below(level);
  const Whereabouts& where = whereabouts_[patch.whereabouts];
  double mass = 0;
  const auto add = [&](Vec3 a, Vec3 b, Vec3 c) {
    cut_by_ball<true>(
        tree_, where.face, {site_.position, site_.weight + level}, {a, b, c},
        [&](Vec3 x, Vec3 y, Vec3 z, double share) {
          mass += share / 3 * dot(tree_.faces[where.face].density, x + y + z);
        },
        [](Vec3, double) {});
  };
  const auto towards = [&](int from, int to) {
    if (level >= patch.rise[to]) return where.places[to];
    return where.places[from] + (level - patch.rise[from]) / (patch.rise[to] - patch.rise[from]) *
                                    (where.places[to] - where.places[from]);
  };
  add(where.places[0], towards(0, 1), towards(0, 2));
  if (level > patch.rise[1] && level < patch.rise[2])
    add(where.places[1], towards(1, 2), towards(0, 2));
  return mass;
}

void MeshInflater::lower_rise() {
  // The root of a mass is close to linear in the rise.
  const auto size_at = [&](double level) {
    double mass = 0;
    for (const Patch& patch : patches_) mass += mass_below(patch, level);
    return std::sqrt(std::max(mass, 0.0) / goal_);
  };
  constexpr double too_small = 0.92, too_large = 1.1;
  double low = tiling_.has_balls() ? std::max(first_rise_, -site_.weight.high) : first_rise_,
         low_size = 0, high = low;
  for (const Patch& patch : patches_) high = std::max(high, std::min(rise_for_all(patch), rise_));
  double high_size = size_at(high);
  if (high_size < too_small) return;
  for (int step = 0; step < 80 && high_size > too_large && low < high; ++step) {
    const double secant = (1 - low_size) / (high_size - low_size);
    const double level = low + (high - low) * (step % 3 == 2 ? 0.5 : secant), size = size_at(level);
    if (size < too_small)
      low = level, low_size = size;
    else
      high = level, high_size = size;
    if (grain_ > 0 && step > 8) break;  // points make steps that no level resolves
  }
  rise_ = high;
  const auto beyond = [&](const Patch& patch) { return patch.rise[0] > rise_; };
  patches_.erase(std::remove_if(patches_.begin(), patches_.end(), beyond), patches_.end());
}

}  // namespace sdot
