// The cells of a cost that is not quadratic. Their facets are curved, and are followed to within a
// small share of the tolerance (for p = 1 see Hartmann and Schuhmacher 2020).
#pragma once

#include "targets/curved/sweep.h"

namespace sdot {

// The target with the distance to the power p as its cost. It must be an image or triangles.
std::shared_ptr<const AnyTarget> with_power_cost(std::shared_ptr<const AnyTarget> target, double p,
                                                 double tolerance);

class CurvedCells final : public LaguerreCells<3> {
 public:
  CurvedCells(std::shared_ptr<const PanelTree> tree, const Target<3>& target, double accuracy,
              std::vector<Site3> sites, std::vector<int> placed, int whole);

  // The number of sites in the whole cloud. Cells for fewer only serve as a start, and are rough.
  const int whole;

  const Site3* sites() const override { return sites_.data(); }
  std::unique_ptr<MassMap> mass_map(ThreadPool& pool) override;
  Integrals<3> integrate(ThreadPool& pool) override;
  void shrink() override {
    for (PanelSums& panel : panels_) panel.facets = std::vector<FacetPart>();
  }
  CostCurvatures curvatures(ThreadPool& pool) const override;
  std::vector<int> owners(const std::vector<Vec3>& places, ThreadPool& pool) const override;
  std::vector<std::vector<Vec3>> outlines(ThreadPool& pool) const override;
  Vec3 try_site(Site3& site, const RootFinder& finder, int& near_site) const override;
  void differentiate(const Potential<3>& phi, double* gradient, ThreadPool& pool) const override;

 private:
  friend class CurvedMassMap;
  friend class CurvedTrial;

  struct PieceShare {
    int site;
    double mass = 0, rounding = 0, area = 0, perimeter = 0;
  };
  struct FacetPart : JacobianEntry {
    Vec3 first;
  };
  struct PanelSums {
    std::vector<PieceShare> shares;
    std::vector<FacetPart> facets;  // as each of the two cells sees them
  };

  static void add_piece(const PieceMaker& piece, PanelSums& sums);
  // Fills `panels_` and `owners_` for the placed sites, and shows each piece to the visitor.
  void measure(ThreadPool& pool, const std::function<void(int, const PieceMaker&)>& visit = {});

  const std::shared_ptr<const PanelTree> tree_;
  const Target<3>& target_;
  std::vector<Site3> sites_;
  std::vector<int> placed_;  // the sites that have a weight yet
  Values widths_;
  const CurvedScene scene_;
  std::vector<PanelSums> panels_;
  std::vector<int> owners_;  // for each node
};

// Finds a site's weight against the cells as they were last measured.
class CurvedTrial final : public TrialCell {
 public:
  // It lists in `reached`, for each site, the panels that its cell may reach. `sample_owners` holds
  // −1 until some thread has needed a sample's owner.
  CurvedTrial(const CurvedCells& cells, std::vector<int>* reached, std::atomic<int>* sample_owners)
      : cells_(cells), reached_(reached), sample_owners_(sample_owners), piece_(cells.scene_) {}

  Weight solve(int site, const RootFinder& finder) override;
  // `index` is −1 for a site that is none of the cells'. Returns where its cell lies.
  Vec3 place(Site3& site, int index, const RootFinder& finder);

 private:
  struct Bid {  // the weight at which the site would own a sample
    bool operator<(const Bid& other) const { return weight - other.weight < 0; }

    Weight weight;
    double mass;
  };

  bool solve_by_samples(Site3& site, int index, double goal);
  void add_bids(int index, double goal, int node);
  void list_reached(const Site3& site, int index, int node);
  bool may_own(const Site3& site, int index, int node) const;
  int nearer_child(const Site3& site, const PanelNode& node) const;
  void find_best_centre(const Site3& site, int index, int node);
  double mass_at(const Site3& site, int index);
  void add_mass(const Site3& site, int index, int node, double& mass);

  const CurvedCells& cells_;
  std::vector<int>* const reached_;
  std::atomic<int>* const sample_owners_;
  std::vector<Bid> bids_;  // a heap of the lowest that make up the goal
  double bid_mass_ = 0;
  PieceMaker piece_;
  Site3 best_;  // the site with the least weight at which it owns the centre of a panel
  double best_slope_ = 0, width_ = 0, most_mass_ = 0;
  Vec3 place_;
  std::vector<int> panels_, rivals_;
  std::vector<std::pair<double, int>> lags_;
};

}  // namespace sdot
