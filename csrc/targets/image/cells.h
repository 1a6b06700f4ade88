// Power cells on an image: its side of the seam.
#pragma once

#include "diagrams/diagram.h"
#include "targets/image/density.h"

namespace sdot {

class ImageCells final : public Cells<2> {
 public:
  // Cells of fewer sites than `final_size` are only a start, and may see a coarser image.
  ImageCells(const Density& exact, Diagram diagram, bool balls, int final_size, Team& team)
      : exact_(exact),
        density_(diagram.size() < final_size ? exact.enough_for(diagram.size(), team) : exact),
        diagram_(std::move(diagram)),
        balls_(balls),
        final_size_(final_size) {}

  const Diagram& diagram() const { return diagram_; }
  Site2* sites() override { return diagram_.sites(); }
  std::unique_ptr<Scales> scales(const Claims& claims, Team& team) override;
  Integrals<2> integrate(Team& team) const override;
  std::unique_ptr<Cells> clone() const override { return std::make_unique<ImageCells>(*this); }
  std::unique_ptr<Cells> refined(const Integrals<2>& integrals, std::vector<Site2> sites,
                                 const std::vector<int>& kept, int group, bool timid,
                                 Team& team) const override;
  std::vector<int> owners(const std::vector<Vec2>& places, Team& team) const override;
  std::vector<Polygon> outlines(Team& team) const override;
  Vec2 sprout(Site2& site, double mass, int& near_site, Team& team) const override;
  void differentiate(const std::vector<Vec2>& points, const Values& levels, double everywhere,
                     double* gradient, Team& team) const override;

 private:
  const Density &exact_, &density_;
  Diagram diagram_;
  bool balls_;
  int final_size_;
};

}  // namespace sdot
