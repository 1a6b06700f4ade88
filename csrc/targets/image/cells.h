// Laguerre cells on an image, as a power diagram in half-edges.
#pragma once

#include "diagrams/power_diagram.h"
#include "solve/filled_cells.h"
#include "targets/image/image.h"
#include "targets/straight_cells.h"

namespace sdot {

class ImageCells final : public StraightCells<2>, public FilledCells<2> {
 public:
  ImageCells(const Image& image, PowerDiagram diagram, bool balls)
      : image_(image), diagram_(std::move(diagram)), balls_(balls) {}

  const Site2* sites() const override { return &diagram_.site(0); }
  std::unique_ptr<MassMap> mass_map(ThreadPool& pool) override;
  Integrals<2> integrate(ThreadPool& pool) override;
  std::vector<int> owners(const std::vector<Vec2>& places, ThreadPool& pool) const override;
  std::vector<Polygon> outlines(ThreadPool& pool) const override;
  Vec2 try_site(Site2& site, const RootFinder& finder, int& near_site) const override;
  Integrals<2> facets_with_spreads(const Integrals<2>& known, ThreadPool&) const override {
    return {{}, known.facets, known.spreads};
  }
  double squared_distances(const std::vector<Vec2>& points, ThreadPool& pool) const override;
  void differentiate(const Potential<2>& phi, Parts, double* gradient, ThreadPool&) const override;
  std::unique_ptr<Elements<2>> elements() const override;
  std::vector<std::vector<CellSide<2>>> sides(ThreadPool&) const override;
  std::vector<Square<2>> second_moments(const std::vector<Vec2>& centres,
                                        ThreadPool&) const override;

 private:
  friend class Image;
  friend class ImageElements;
  friend class ImageMassMap;

  std::unique_ptr<TrialCell> trial_cell() const;

  const Image& image_;
  PowerDiagram diagram_;
  bool balls_;
};

}  // namespace sdot
