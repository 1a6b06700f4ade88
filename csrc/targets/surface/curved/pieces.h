// Clips the faces of each tile into the pieces that each site owns, with the cost's clipper.
#pragma once

#include "targets/surface/cells.h"
#include "targets/surface/curved/fans.h"

namespace sdot {

// Each thread has its own.
class CurvedPieces final : public PieceMeter {
 public:
  // `accuracy` is that of the masses.
  CurvedPieces(const Surface& surface, const Tiling& tiling, double accuracy,
               KnownArcs* of_tiles = nullptr);

  // Calls visit() for each piece in the tile. Before that, it offers whatever one site owns as a
  // whole to takes(site, mass, size), which returns whether that will do.
  void sweep(int tile, const std::function<void()>& visit,
             const std::function<bool(int, double, double)>& takes = {});
  std::vector<char> chosen;  // if there are any, a sweep keeps to these among the tile's candidates
  // The piece of one of `sites`, against all the others. Returns whether there is one.
  bool make(int site, Vec2 seed);
  void enter() { clipper_->enter(sheet, sites); }

  double mass(int face, const Site3& site, const int* rivals, int size, Vec3& place) override;

  // A site is known by its place among the tile's candidates.
  int site() const { return members_[own]; }
  bool is_on_ball(const CurvedArc& arc) const { return arc.rival == count(sites); }
  int rival_of(const CurvedArc& arc) const { return members_[arc.rival]; }

  // Of the present face and piece.
  Sheet sheet;
  std::vector<Site3> sites;
  int own = 0;
  std::vector<CurvedArc> arcs;
  std::vector<ArcSums> sums;  // for each of those

 private:
  void make_all(int face, const Bounds::List& list, const std::vector<int>& ids,
                const std::function<void()>& visit);

  const Surface& surface_;
  const Tiling& tiling_;
  const Bvh& tree_;
  const double accuracy_;
  const ArcRule rule_;
  const std::unique_ptr<Bounds> bounds_;
  const std::unique_ptr<CellClipper> clipper_;
  TileWalker walker_;
  Bounds::Lists of_faces_;
  KnownArcs* const of_tiles_;
  int tile_ = 0;
  const int* members_ = nullptr;
  std::vector<std::pair<int, Vec2>> waiting_;  // a site, and a place on its cell's boundary
  std::vector<char> is_seen_;
};

}  // namespace sdot
