// The entropic problem on a quadrature (Cuturi 2013; Genevay, Cuturi, Peyré and Bach 2016).
//
// Node k gives site i the share P_ki of its mass ν_k, in proportion to exp(−p_i / ε). So there are
// no ties, for any cost. The Jacobian is a Laplacian with the weights Σ_k ν_k P_ki P_kj / ε. Shares
// that are too small to matter are left out, as by Schmitzer (2019).
#pragma once

#include "base/by_rows.h"
#include "costs/curved.h"
#include "targets/smoothed/candidates.h"

namespace sdot {

struct Resolution {
  int nodes_per_cell;
  // With softer cells, the exact ones start further off. With harder ones, the nodes show through.
  double softness;
  double margin;  // in ε; a site whose power is so much above the least has no share of a node
  // Of a cell's mass, in one tile. Leaving out more costs Newton steps, and leaving out less, time.
  double least_share;
  double most_crowding;  // beyond which the exact levels are the quicker
};

class SoftCells final : public MassMap {
 public:
  SoftCells(const Quadrature& quadrature, const Cost& cost, std::vector<Site3>& sites,
            const Values& prescribed, double blur, const Resolution& resolution, ThreadPool& pool);

  void set_weights(const std::vector<Weight>& weights) override;
  void raise(int site, Weight weight) override;
  void measure() override;
  void jacobian(Jacobian& jacobian) override;
  std::unique_ptr<TrialCell> trial_cell() override;

  // These three are of the weights that were last measured.

  // The chance that two draws from a node's shares give different sites.
  double softness() const;
  // The root mean square of the number of sites with a share in a tile.
  double crowding() const;
  // The weight at which a further site would take that mass, were its shares small: the soft
  // c-transform. It lists the tiles that it would take from.
  Weight transform(const Site3& site, double mass, Bounds& bounds, std::vector<int>& reached) const;

  const double blur;  // ε

 private:
  class Trial;

  // What a site has of a tile.
  struct Share {
    Sixteen scaled;  // √ν_k P_ki
    float mass;
    int site;
  };
  struct TileShares {
    Buffer<Share> shares;
    Sixteen least;  // of the powers, as `bits` gives them
    Sixteen scale;  // ν_k times the largest share
    bool is_stale = true;
  };

  // The power of a site less that of the tile's reference, in units of ε log 2.
  Sixteen bits(int tile, const Site3& site) const;
  void share_out(int tile);
  void add_links(int tile, std::vector<GraphEdge>& links, int& found) const;

  const Quadrature& quadrature_;
  const Cost& cost_;
  const CurvedCost* const curved_;  // the same, unless it is quadratic
  std::vector<Site3>& sites_;
  const int size_;
  ThreadPool& pool_;
  const double per_power_, margin_, least_share_;
  TileCandidates candidates_;
  bool is_culled_ = false;
  std::vector<TileShares> tiles_;
  std::vector<std::vector<int>> reached_;  // the tiles that each cell reached in its last trial
  std::vector<int> homes_;                 // a tile with much of each cell
  PairSums<JacobianEntry> sums_;
};

}  // namespace sdot
