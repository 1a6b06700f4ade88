// The mass of one curved cell at trial weights.
#include "targets/curved/cells.h"

namespace sdot {
namespace {

// A cell with so many times its goal is too large, and the rest of it need not be measured.
constexpr double far_too_large = 30;
// Samples decide a goal that takes so many of them, unless they have failed twice.
constexpr int least_samples = 4, sampled_attempts = 2;

}  // namespace

Weight CurvedTrial::solve(int index, const RootFinder& finder) {
  Site3 site = cells_.sites_[index];
  if (finder.attempt >= sampled_attempts || !solve_by_samples(site, index, finder.goal))
    place(site, index, finder);
  reached_[index] = panels_;
  return site.weight;
}

// The weight is a quantile of the bids for the samples.
bool CurvedTrial::solve_by_samples(Site3& site, int index, double goal) {
  if (goal * count(cells_.tree_->samples) < least_samples) return false;
  bids_.clear(), bid_mass_ = 0, best_ = {site.position, {infinity, 0}};
  add_bids(index, goal, 0);
  if (count(bids_) < least_samples || best_.weight.high == infinity) return false;
  if (site.weight.high > -infinity && !(best_.weight - site.weight > 0)) return false;
  site.weight = best_.weight;
  panels_.clear();
  list_reached(site, index, 0);
  return true;
}

void CurvedTrial::add_bids(int index, double goal, int number) {
  const PanelTree& tree = *cells_.tree_;
  const PanelNode& node = tree.nodes[number];
  if (node.mass <= 0 || (best_.weight.high < infinity && !may_own(best_, index, number))) return;
  if (node.children) {
    const int first = nearer_child(best_, node);
    add_bids(index, goal, node.children + first);
    return add_bids(index, goal, node.children + 1 - first);
  }
  const Panel& panel = tree.panels[node.begin];
  const Cost& cost = cells_.scene_.cost;
  for (int k = panel.first_sample; k < panel.first_sample + panel.samples; ++k) {
    int found = sample_owners_[k].load(std::memory_order_relaxed);
    if (found < 0) {
      found = cells_.owners_[number];
      CostSample own(cost, tree.samples[k] - cells_.sites_[found].position);
      for (const auto& share : cells_.panels_[node.begin].shares) {
        const Site3 &best = cells_.sites_[found], &other = cells_.sites_[share.site];
        if (CostGap(cost, own, other.position - best.position).value < other.weight - best.weight)
          found = share.site, own = {cost, tree.samples[k] - other.position};
      }
      sample_owners_[k].store(found, std::memory_order_relaxed);
    }
    const Site3& owner = cells_.sites_[found];
    const Bid bid{owner.weight + gap_at(cost, tree.samples[k], owner.position,
                                        best_.position - owner.position),
                  panel.mass / panel.samples};
    if (bid_mass_ >= goal && !(bid < bids_[0])) continue;
    bids_.push_back(bid), std::push_heap(bids_.begin(), bids_.end());
    for (bid_mass_ += bid.mass; bid_mass_ - bids_[0].mass >= goal; bids_.pop_back())
      bid_mass_ -= bids_[0].mass, std::pop_heap(bids_.begin(), bids_.end());
    if (bid_mass_ >= goal) best_.weight = bids_[0].weight;
  }
}

void CurvedTrial::list_reached(const Site3& site, int index, int number) {
  const PanelNode& node = cells_.tree_->nodes[number];
  if (!may_own(site, index, number)) return;
  if (!node.children) return panels_.push_back(node.begin);
  for (int k = 0; k < 2; ++k) list_reached(site, index, node.children + k);
}

bool CurvedTrial::may_own(const Site3& site, int index, int number) const {
  if (cells_.owners_[number] == index) return true;
  const CostCuller culler(cells_.scene_.cost, cells_.tree_->nodes[number],
                          cells_.sites_[cells_.owners_[number]]);
  return culler.may_win(site, culler.gap_to(site));
}

// The one whose centre the site would own at the lower weight.
int CurvedTrial::nearer_child(const Site3& site, const PanelNode& node) const {
  const auto needed = [&](int child) {
    const Site3& owner = cells_.sites_[cells_.owners_[child]];
    return owner.weight + gap_at(cells_.scene_.cost, cells_.tree_->nodes[child].centre,
                                 owner.position, site.position - owner.position);
  };
  return needed(node.children + 1) - needed(node.children) < 0;
}

// At the best centre the cell surely has some mass. From there it goes down until it has too
// little, and the root finder does the rest.
Vec3 CurvedTrial::place(Site3& site, int index, const RootFinder& finder) {
  const std::vector<int>& placed = cells_.placed_;
  best_ = {site.position, {infinity, 0}};
  find_best_centre(best_, index, 0);
  // A site that has a cell must keep it: the others' cells beneath it are not known.
  const bool has_weight = index >= 0 && std::binary_search(placed.begin(), placed.end(), index) &&
                          site.weight.high > -infinity;
  const Weight lowest = has_weight ? site.weight : Weight{-infinity, 0};
  if (has_weight && !(best_.weight - lowest > 0 && best_.weight.high < infinity))
    best_.weight = lowest;
  const double side = std::sqrt(finder.goal * cells_.tree_->area);
  width_ = std::max(side, 1e-6), most_mass_ = far_too_large * finder.goal;
  double step = std::max(best_slope_ * width_, tiny);
  std::optional<std::pair<Weight, double>> last;
  const auto mass = [&](Weight weight) {
    if (!(last && last->first == weight)) last = {weight, mass_at({site.position, weight}, index)};
    return last->second;
  };
  Weight from = best_.weight;
  for (int k = 0; k < RootFinder::max_growths; ++k) {
    const double radius = finder.radius_of(mass(from));
    if (radius <= RootFinder::too_large || from == lowest) break;
    const Weight lower = from + -(step *= k ? RootFinder::growth : 1);
    const Weight next = has_weight && lowest - lower > 0 ? lowest : lower;
    step = from - next, from = next;
  }
  site.weight = finder.solve(from, step, mass);
  most_mass_ = infinity;
  if (!(last->first == site.weight && last->second < far_too_large * finder.goal))
    mass_at(site, index);
  return place_;
}

void CurvedTrial::find_best_centre(const Site3& site, int index, int number) {
  const PanelNode& node = cells_.tree_->nodes[number];
  if (node.mass <= 4 * epsilon) return;
  const Site3& owner = cells_.sites_[cells_.owners_[number]];
  const bool is_own = cells_.owners_[number] == index;
  const CostCuller culler(cells_.scene_.cost, node, owner);
  const CostGap gap = culler.gap_to(site);
  if (!is_own && best_.weight.high < infinity && !culler.may_win(best_, gap)) return;
  if (!node.children) {
    const Weight weight = owner.weight + gap.value;
    if (!is_own && (best_.weight.high == infinity || weight - best_.weight < 0))
      best_.weight = weight, best_slope_ = norm(gap.gradient), place_ = node.centre;
    return;
  }
  const int first = nearer_child(site, node);
  find_best_centre(site, index, node.children + first);
  find_best_centre(site, index, node.children + 1 - first);
}

double CurvedTrial::mass_at(const Site3& site, int index) {
  double mass = 0;
  panels_.clear();
  add_mass(site, index, 0, mass);
  return mass;
}

void CurvedTrial::add_mass(const Site3& site, int index, int number, double& mass) {
  if (mass >= most_mass_) return;
  const PanelNode& node = cells_.tree_->nodes[number];
  if (!may_own(site, index, number)) return;
  if (node.children) {
    for (int k = 0; k < 2; ++k) add_mass(site, index, node.children + k, mass);
    return;
  }
  // Rivals that cannot win anywhere in the panel are left out, and the strongest come first.
  const CostCuller against(cells_.scene_.cost, node, site);
  lags_.clear(), rivals_.clear();
  for (const auto& share : cells_.panels_[node.begin].shares) {
    const Site3& other = cells_.sites_[share.site];
    const CostGap gap = against.gap_to(other);
    if (share.site != index && against.may_win(other, gap))
      lags_.push_back({against.lag_of(other, gap) / (norm(gap.gradient) + tiny), share.site});
  }
  std::sort(lags_.begin(), lags_.end());
  for (const auto& [_, rival] : lags_) rivals_.push_back(rival);
  const Panel& panel = cells_.tree_->panels[node.begin];
  piece_.enter(panel.sheet, panel.polygon);
  if (!piece_.make(site, index, width_, rivals_)) return;
  panels_.push_back(node.begin);
  double part = 0, rounding = 0;
  for (const CurvedArc& arc : piece_.arcs) {
    const ArcSums sums(piece_.surface(), piece_.sheet, arc);
    part += sums.mass, rounding += sums.rounding;
  }
  if (part <= rounding) return;
  if (part > mass) place_ = piece_.sheet.place(piece_.arcs[0].start);
  mass += part;
}

Vec3 CurvedCells::try_site(Site3& site, const RootFinder& finder, int&) const {
  return CurvedTrial(*this, nullptr, nullptr).place(site, -1, finder);
}

}  // namespace sdot
