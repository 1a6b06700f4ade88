#include "targets/curved/sweep.h"

#include <deque>

namespace sdot {
namespace {

constexpr int least_tasks = 64;
constexpr int clips_per_bound = 4;
constexpr int sorted_rivals = 12;  // the others are unlikely to cut a cell at all
constexpr double finest_shift = 1e-17;

// A rival's cost lies above its tangent plane. The own cost is convex, and so exceeds its tangent
// plane most at a corner of the piece's bounds. That is little for a thin cell that points at its
// site, where a disc would cull nothing.
class PieceCuller {
 public:
  PieceCuller(const Focus& focus, const Rectangle& bounds)
      : focus_(focus), bounds_(bounds), own_(focus.sample(bounds.centre)) {
    for (const Vec2 half : {bounds.along + bounds.across, bounds.along - bounds.across})
      for (const Vec2 step : {half, -1 * half})
        bend_ = std::max(bend_, focus.sample(bounds.centre + step).jet.value - own_.jet.value -
                                    dot(own_.gradient(), in_space(step)));
    bend_ += 8 * epsilon * own_.jet.value;
  }

  bool may_cut(const Bisector& rival) const {
    const Excess excess = rival.at(focus_, bounds_.centre, own_);
    return excess.value + std::abs(dot(excess.gradient, bounds_.along)) +
               std::abs(dot(excess.gradient, bounds_.across)) + bend_ >=
           0;
  }

 private:
  const Focus& focus_;
  Rectangle bounds_;
  CostSample own_;
  double bend_ = 0;
};

}  // namespace

void cull(const CurvedScene& scene, const PanelNode& bounds, const std::vector<int>& sites,
          std::vector<int>& kept) {
  kept = sites;
  // Powers are compared as differences, whose digits are best beside the one that is least.
  for (int pass = 0; pass < 3 && count(kept) > 1; ++pass) {
    const CostCuller culler(scene.cost, bounds, scene.sites[kept[0]]);
    int size = 1, best = 0;
    double least = 0;
    for (int k = 1; k < count(kept); ++k) {
      const Site3& site = scene.sites[kept[k]];
      const CostGap gap = culler.gap_to(site);
      if (!culler.may_win(site, gap)) continue;
      if (const double lag = culler.lag_of(site, gap); lag < least) least = lag, best = size;
      kept[size++] = kept[k];
    }
    kept.resize(size);
    if (best == 0) break;
    std::swap(kept[0], kept[best]);
  }
}

std::vector<CurvedTask> curved_tasks(const CurvedScene& scene, const std::vector<int>& sites,
                                     int* owners) {
  std::vector<CurvedTask> tasks, waiting{{0, sites}};
  while (!waiting.empty()) {
    CurvedTask task = std::move(waiting.back());
    waiting.pop_back();
    const PanelNode& node = scene.tree.nodes[task.node];
    if (!node.children || (node.end - node.begin) * least_tasks <= count(scene.tree.panels)) {
      tasks.push_back(std::move(task));
      continue;
    }
    std::vector<int> kept;
    cull(scene, node, task.candidates, kept);
    if (owners) owners[task.node] = kept[0];
    waiting.push_back({node.children + 1, kept}), waiting.push_back({node.children, kept});
  }
  return tasks;
}

void for_panels(const CurvedScene& scene, const CurvedTask& task, int* owners,
                const std::function<void(int, const std::vector<int>&)>& visit) {
  std::deque<std::vector<int>> lists;  // for each depth
  const auto descend = [&](const auto& self, int index, const std::vector<int>& sites,
                           int depth) -> void {
    if (depth == count(lists)) lists.emplace_back();
    const PanelNode& node = scene.tree.nodes[index];
    cull(scene, node, sites, lists[depth]);
    if (owners) owners[index] = lists[depth][0];
    if (!node.children) return visit(node.begin, lists[depth]);
    for (int k = 0; k < 2; ++k) self(self, node.children + k, lists[depth], depth + 1);
  };
  descend(descend, task.node, task.candidates, 0);
}

void PieceMaker::enter(int index, const Polygon& polygon) {
  if (sheet.index != index) sheet = surface().sheet(index);
  polygon_ = &polygon;
}

bool PieceMaker::make(const Site3& own, int index, double width, const std::vector<int>& others) {
  const Vec3 local = sheet.turned(own.position - sheet.origin);
  const double shift = std::max(scene_.accuracy * width, finest_shift);
  site = index,
  focus = {&scene_.cost, {local.x, local.y}, local.z, {shift, std::sqrt(shift * width)}};
  clipper.reset(focus, *polygon_);
  std::optional<PieceCuller> culler;  // once the first rivals have made the piece small
  int clips = 0;
  for (const int k : others) {
    if (k == index) continue;
    const Site3& other = scene_.sites[k];
    const Bisector rival{k, sheet.turned(other.position - own.position), other.weight - own.weight};
    if (culler && !culler->may_cut(rival)) continue;
    clipper.clip(rival);
    if (clipper.is_empty()) return false;
    if (++clips % clips_per_bound == 0) culler.emplace(focus, clipper.bounds());
  }
  make_arcs(clipper, arcs);
  return true;
}

// By the distance from the seed to their bisectors, so that the cell shrinks soon.
void PieceMaker::order_rivals(int index, Vec2 seed, const std::vector<int>& candidates) {
  rivals_ = candidates;
  if (count(candidates) < 4) return;
  const Site3& own = scene_.sites[index];
  const CostSample sample(scene_.cost, sheet.place(seed) - own.position);
  distances_.clear();
  for (const int k : candidates) {
    const Site3& other = scene_.sites[k];
    const CostGap gap(scene_.cost, sample, other.position - own.position);
    const double lag = gap.value - (other.weight - own.weight);
    const Vec3 gradient = sheet.turned(gap.gradient);
    distances_.push_back(
        {lag * std::abs(lag) / (square(gradient.x) + square(gradient.y) + tiny), k});
  }
  const auto sorted = distances_.begin() + std::min(sorted_rivals, count(distances_));
  std::partial_sort(distances_.begin(), sorted, distances_.end());
  for (int k = 0; k < count(distances_); ++k) rivals_[k] = distances_[k].second;
}

// From the owner to its neighbours and on, so that candidates without a piece cost little.
void PieceMaker::make_all(const Panel& panel, const std::vector<int>& candidates,
                          const std::function<void()>& visit) {
  enter(panel.sheet, panel.polygon);
  seen_.resize(scene_.sites.size());
  const auto note = [&](int k, Vec2 seed) {
    if (std::exchange(seen_[k], visit_) != visit_) waiting_.push_back({k, seed});
  };
  ++visit_, waiting_.clear();
  note(candidates[0], mean_of(panel.polygon));
  double missing = panel.area;
  for (int next = 0; next < count(waiting_); ++next) {
    const auto [k, seed] = waiting_[next];
    order_rivals(k, seed, candidates);
    if (make(scene_.sites[k], k, scene_.widths[k], rivals_)) {
      visit();
      for (const CurvedArc& arc : arcs) {
        missing -= arc.area();
        if (arc.rival >= 0) note(rival_of(arc), arc.start);
      }
    }
    // A cell that is thinner than rounding may hide the ones behind it.
    if (next + 1 == count(waiting_) && missing > std::max(100 * scene_.accuracy, 1e-9) * panel.area)
      for (const int other : candidates) note(other, seed);
  }
}

}  // namespace sdot
