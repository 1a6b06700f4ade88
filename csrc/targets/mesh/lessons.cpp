#include "targets/mesh/lessons.h"

namespace sdot {
namespace {

constexpr double fading = 0.55, forgotten = 0.01;
constexpr double least_surprise = 0.005;  // of a cell's mass

struct Change {
  int site;
  double actual, foreseen;
};

}  // namespace

void Lessons::begin_step(std::vector<Tally>& tallies, const Site3* sites, const Values& wanted) {
  wanted_ = wanted;
  const std::vector<Lesson> learnt = links_.all;
  links_.reset(sites_);
  for (const auto& [i, j, conductance, strength] : learnt)
    if (fading * strength > forgotten)
      links_.between(i, j) = {i, j, fading * conductance, fading * strength};
  before_.resize(tallies.size());
  before_.swap(tallies);
  weights_.resize(sites_);
  for (int i = 0; i < sites_; ++i) weights_[i] = sites[i].weight;
}

void Lessons::learn(const std::vector<Tally>& tallies, const Site3* sites, const Values& masses,
                    Team& team) {
  if (weights_.empty()) return;
  const auto rise = [&](int i, int j) {
    return (sites[i].weight - weights_[i]) - (sites[j].weight - weights_[j]);
  };
  const auto missed = [&](const Share& share) {
    return std::abs(masses[share.site] - wanted_[share.site]) >
           least_surprise * wanted_[share.site];
  };
  std::vector<GraphEdge> surprises(tallies.size());  // each tile's greatest
  team.for_ranges(count(tallies), 64, [&](int begin, int end) {
    std::vector<Change> changes;
    for (int t = begin; t < end; ++t) {
      if (std::none_of(tallies[t].shares.begin(), tallies[t].shares.end(), missed)) continue;
      changes.clear();
      for (const Share& share : before_[t].shares)
        changes.push_back({share.site, -share.mass,
                           share.rim * (sites[share.site].weight - weights_[share.site])});
      const auto known = static_cast<long>(changes.size());
      const auto of = [&](int site) -> Change& {
        const auto at =
            std::partition_point(changes.begin(), changes.begin() + known,
                                 [&](const Change& change) { return change.site < site; });
        return at != changes.begin() + known && at->site == site
                   ? *at
                   : changes.emplace_back(Change{site, 0, 0});
      };
      for (const Share& share : tallies[t].shares) of(share.site).actual += share.mass;
      for (const Link& link : before_[t].links) {
        const double flow = link.conductance * rise(link.i, link.j);
        of(link.i).foreseen += flow;
        of(link.j).foreseen -= flow;
      }
      int winner = -1, loser = -1;
      double won = 0, lost = 0;
      for (const auto& [site, actual, foreseen] : changes) {
        const double excess = actual - foreseen;
        if (std::abs(excess) < std::abs(foreseen) || actual * excess <= 0) continue;
        if (excess > won) won = excess, winner = site;
        if (-excess > lost) lost = -excess, loser = site;
      }
      const double moved = std::min(won, lost);
      if (moved > 0 && moved > least_surprise * std::min(wanted_[winner], wanted_[loser]) &&
          rise(winner, loser) > 0)
        surprises[t] = {winner, loser, moved / rise(winner, loser)};
    }
  });
  Links<Lesson> sums;
  sums.reset(sites_);
  for (const auto& [i, j, weight] : surprises)
    if (weight > 0) sums.between(i, j).conductance += weight;
  for (const Lesson& sum : sums.all) {
    Lesson& lesson = links_.between(sum.i, sum.j);
    lesson.conductance = std::max(lesson.conductance, sum.conductance), lesson.strength = 1;
  }
}

void Lessons::recite(std::vector<GraphEdge>& edges) const {
  for (const Lesson& lesson : links_.all) edges.push_back({lesson.i, lesson.j, lesson.conductance});
}

}  // namespace sdot
