// A measure on flat faces: a mesh of triangles or segments, a cloud's patches, or an image that
// curved facets are to cut. Each kind says what its faces are and what density they have.
#pragma once

#include "targets/surface/bvh.h"
#include "targets/surface/sheet.h"

namespace sdot {

class SurfaceCells;

class Surface : public Target<3> {
 public:
  Surface() { takes_balls = true; }

  const Target<3>* as_surface() const final { return this; }
  Cells<3> cells(std::vector<Site3> sites, const Cloud<3>&, ThreadPool&) const final;
  Cells<3> refined_cells(const Solved<3>& coarse, std::vector<Site3> sites,
                         const std::vector<int>& kept, const Cloud<3>&, ThreadPool&) const final;
  Cells<3> moved_cells(const LaguerreCells<3>*, const std::vector<int>&, std::vector<Site3> sites,
                       const Cloud<3>&, ThreadPool&) const final;
  std::unique_ptr<Smoothing<3>> smoothing(const Cloud<3>&, ThreadPool&) const final;

  // Fit for the whole cloud.
  std::shared_ptr<const Bvh> tree_for(const Cloud<3>&, ThreadPool&) const;

  virtual void lay_out(const Bvh&, int face, Sheet&) const = 0;
  // Calls add(place, mass) for samples of a face, none with more mass than the grain.
  virtual void sample(const Bvh&, int face, double grain,
                      const std::function<void(Vec3, double)>& add) const = 0;
  // These add to the gradient of ∫ φ dν in the target: for part of a patch, and for a constant φ.
  virtual void add_gradient(const Bvh&, const Sheet&, PatchIndex, const PotentialMoments&,
                            double* gradient) const = 0;
  virtual void add_constant(double potential, double* gradient) const = 0;

  bool is_one_sheet = false;  // as an image is, whose cells are outlined by polygons

 protected:
  // Rounding moves a facet of the distance by ε over the square of a face's width by its length.
  static constexpr double thread_width = 3e-4;

  virtual std::shared_ptr<const Bvh> make_tree(int cells, double face_length,
                                               ThreadPool&) const = 0;
  // At least about so many.
  virtual std::vector<PointMass> point_masses(int parts, ThreadPool&) const = 0;
  virtual std::unique_ptr<SurfaceCells> make_cells(std::vector<Site3> sites, const Cloud<3>&,
                                                   int cells_per_tile, ThreadPool&) const;

 private:
  using Trees = std::vector<std::shared_ptr<const Bvh>>;
  mutable ProcessLock lock_;
  mutable Published<Trees> trees_;
};

}  // namespace sdot
