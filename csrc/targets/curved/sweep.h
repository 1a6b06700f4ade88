// Visits the pieces of all curved cells, panel by panel.
#pragma once

#include "targets/curved/fans.h"
#include "targets/curved/panels.h"

namespace sdot {

// What all work on one set of cells shares.
struct CurvedScene {
  const PanelTree& tree;
  const Cost& cost;
  const std::vector<Site3>& sites;
  const Values& widths;  // of the cells, roughly
  double accuracy;       // of their masses, relative
};

// Keeps the sites that may own a place in the node, and puts the owner of its centre first.
void cull(const CurvedScene&, const PanelNode&, const std::vector<int>& sites,
          std::vector<int>& kept);

// Each thread has its own.
class PieceMaker {
 public:
  // The gradient is wanted to 1e-6 at best, and it is often a small difference.
  explicit PieceMaker(const CurvedScene& scene)
      : fans(std::clamp(100 * scene.accuracy, 1e-9, 1e-4)), scene_(scene) {}

  void enter(int sheet, const Polygon& polygon);
  // The piece of one site against the others, which are tried in turn. It may be none of the
  // scene's. Returns whether there is one.
  bool make(const Site3& site, int index, double width, const std::vector<int>& others);
  // The pieces of all candidates, of which the first owns a place in the panel.
  void make_all(const Panel& panel, const std::vector<int>& candidates,
                const std::function<void()>& visit);

  const Surface& surface() const { return *scene_.tree.surface; }
  int rival_of(const CurvedArc& arc) const { return clipper.rivals()[arc.rival].site; }

  // Of the present piece.
  int site = 0;
  Sheet sheet{-1, {}, {}, {}, {}, {}};
  Focus focus{};
  CurvedClipper clipper;
  std::vector<CurvedArc> arcs;
  mutable FanRule fans;

 private:
  void order_rivals(int index, Vec2 seed, const std::vector<int>& candidates);

  const CurvedScene& scene_;
  const Polygon* polygon_ = nullptr;
  std::vector<std::pair<int, Vec2>> waiting_;  // a site, and a place on its cell's boundary
  std::vector<std::pair<double, int>> distances_;
  std::vector<int> rivals_, seen_;
  int visit_ = 0;
};

// A subtree that one thread works through, and the sites that may own any of it.
struct CurvedTask {
  int node;
  std::vector<int> candidates;
};

// They depend on the tree alone, so that sums do not depend on the threads. `owners` gets a site
// with the least power at the centre of each node, here and in `for_panels`.
std::vector<CurvedTask> curved_tasks(const CurvedScene&, const std::vector<int>& sites,
                                     int* owners);
void for_panels(const CurvedScene&, const CurvedTask&, int* owners,
                const std::function<void(int panel, const std::vector<int>& candidates)>& visit);

// Calls visit(sums, piece) for every piece, with sums for each task, and returns those.
template <class Sums, class Visit>
std::vector<Sums> sweep(const CurvedScene& scene, ThreadPool& pool, const Sums& zero, Visit visit) {
  const std::vector<CurvedTask> tasks = curved_tasks(scene, up_to(count(scene.sites)), nullptr);
  std::vector<Sums> sums(tasks.size(), zero);
  pool.run(count(tasks), [&](int k) {
    PieceMaker piece(scene);
    for_panels(scene, tasks[k], nullptr, [&](int panel, const std::vector<int>& candidates) {
      piece.make_all(scene.tree.panels[panel], candidates, [&] {
        pool.check();
        visit(sums[k], std::as_const(piece));
      });
    });
  });
  return sums;
}

}  // namespace sdot
