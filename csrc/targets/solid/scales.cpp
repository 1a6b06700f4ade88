// The masses of cells in a solid and their derivative, for Newton's method.
#include "solve/rations.h"
#include "targets/solid/cells.h"

namespace sdot {
namespace {

class SolidScales final : public Scales {
 public:
  SolidScales(const Filling& filling, Polyhedra& diagram, const Claims& claims, Team& team)
      : filling_(filling),
        diagram_(diagram),
        team_(team),
        rations_(claims),
        survey_(filling, diagram, team) {}

  bool weigh(double effort) override {
    long allowance = rations_.reset(effort);
    diagram_.refit(team_);
    std::vector<int> changed = up_to(diagram_.size());
    survey_.carve(changed);
    for (;;) {
      survey_.add_up(changed);
      std::vector<int> starved;
      for (const int i : changed)
        if (rations_.starves(i, masses()[i], diagram_.sites[i].weight)) starved.push_back(i);
      if (starved.empty()) return true;
      if ((allowance -= count(starved)) < 0) return false;
      if (!rations_.serve(starved, [&](const std::vector<int>& hungry, bool) { feed(hungry); }))
        return false;
      changed = carve_around(starved);
    }
  }

  // The integrals that follow are the peak of a solve's memory, and the next weighing starts
  // afresh.
  bool settle(double) override {
    for (auto& sides : survey_.sides) std::decay_t<decltype(sides)>().swap(sides);
    std::vector<GraphEdge>().swap(edges_);
    return true;
  }
  const Values& masses() const override { return survey_.amounts; }
  const Values& rounding() const override { return survey_.rounding; }

  void derivative(const Values& dampings, const Values& wanted, Laplacian& matrix) override {
    const int size = diagram_.size();
    std::vector<int> starts(size + 1);
    team_.for_each(size, [&](int i) {
      for (const int j : diagram_.neighbours[i]) starts[i + 1] += j > i;
    });
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    edges_.resize(starts.back());
    team_.for_each(size, [&](int i) {
      GraphEdge* edge = edges_.data() + starts[i];
      for (const auto& side : survey_.sides[i]) {
        const int j = side.rival;
        if (j < i) continue;
        const double even = 2 / (survey_.volumes[i] / wanted[i] + survey_.volumes[j] / wanted[j]);
        const double density = std::max(side.density, std::max(dampings[i], dampings[j]) * even);
        *edge++ = {i, j, survey_.conductance(i, j, side.area * density)};
      }
    });
    matrix = laplacian_of(size, edges_);
  }

 private:
  // Each against the others as they stand now.
  void feed(const std::vector<int>& hungry) {
    std::vector<Site3> fed(hungry.size());
    team_.for_ranges(count(hungry), 4, [&](int begin, int end) {
      SolidInflater inflater(filling_, diagram_);
      for (int k = begin; k < end; ++k)
        inflater.inflate(fed[k] = diagram_.sites[hungry[k]], hungry[k], rations_.of(hungry[k]),
                         rations_.ceiling());
    });
    for (int k = 0; k < count(hungry); ++k) diagram_.raise(hungry[k], fed[k].weight);
  }

  // Cuts the raised cells anew, with all that they have taken from, and returns them all. A cell
  // that was swallowed whole shows in the others' losing it as a neighbour.
  std::vector<int> carve_around(std::vector<int> cells) {
    std::vector<int> all;
    std::vector<bool> listed(diagram_.size());
    for (const int i : cells) listed[i] = true;
    for (bool raised = true; !cells.empty(); raised = false) {
      std::vector<std::vector<int>> before;
      for (const int i : cells) before.push_back(diagram_.neighbours[i]);
      survey_.carve(cells);
      all.insert(all.end(), cells.begin(), cells.end());
      std::vector<int> next;
      const auto list = [&](int j) {
        if (!listed[j]) listed[j] = true, next.push_back(j);
      };
      for (int k = 0; k < count(cells); ++k) {
        const std::vector<int>& now = diagram_.neighbours[cells[k]];
        if (raised) std::for_each(now.begin(), now.end(), list);
        for (const int j : before[k])
          if (!listed[j] && std::find(now.begin(), now.end(), j) == now.end()) list(j);
      }
      cells = std::move(next);
    }
    std::sort(all.begin(), all.end());
    return all;
  }

  const Filling& filling_;
  Polyhedra& diagram_;
  Team& team_;
  Rations rations_;
  Survey<double> survey_;
  std::vector<GraphEdge> edges_;
};

}  // namespace

std::unique_ptr<Scales> SolidCells::scales(const Claims& claims, Team& team) {
  return std::make_unique<SolidScales>(filling_, diagram_, claims, team);
}

}  // namespace sdot
