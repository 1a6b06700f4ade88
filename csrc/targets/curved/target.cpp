// An image or a mesh with a cost that is not quadratic.
#include "targets/curved/cells.h"
#include "targets/curved/power_cost.h"
#include "targets/mesh/mesh.h"
#include "targets/smoothed/levels.h"

namespace sdot {
namespace {

// Facets are followed to this share of the tolerance, and between these two accuracies.
constexpr double share_of_tolerance = 0.01, finest = 1e-14, coarsest = 1e-6;
constexpr double rough = 1e-4;

std::unique_ptr<Surface> surface_of(const AnyTarget& target) {
  auto surface = surface_of_image(target);
  return surface ? std::move(surface) : surface_of_triangles(target);
}

class CurvedTarget final : public Target<3> {
 public:
  CurvedTarget(std::shared_ptr<const AnyTarget> base, std::shared_ptr<const Cost> own,
               double tolerance)
      : base_(std::move(base)),
        accuracy_(std::clamp(share_of_tolerance * tolerance, finest, coarsest)) {
    dimension = base_->dimension, support_dimension = 2, parameters = base_->parameters;
    if (const auto* planar = dynamic_cast<const Target<2>*>(base_.get())) {
      const auto& [box, corner, flipped, unit] = planar->frame;
      frame = {{in_space(box.low), in_space(box.size), {}},
               in_space(corner),
               {flipped[0], flipped[1], false},
               unit};
      second_moment = planar->second_moment;
      elements = planar->elements, coarsening = planar->coarsening;
    } else {
      const auto& spatial = dynamic_cast<const Target<3>&>(*base_);
      frame = spatial.frame, second_moment = spatial.second_moment;
    }
    cost = std::move(own);
  }

  Cells<3> cells(std::vector<Site3> sites, const Cloud<3>& cloud, ThreadPool& pool) const override {
    std::vector<int> all = up_to(count(sites));
    // If the faces are small enough for the whole cloud, its tree serves the coarse levels too.
    if (!elements) tree_for(cloud.size(), pool);
    const auto tree = tree_for(count(sites), pool);
    return std::make_unique<CurvedCells>(tree, *this, accuracy_, std::move(sites), std::move(all),
                                         cloud.size());
  }

  // The new sites are reported as hidden, and get their weights as empty cells do.
  Cells<3> refined_cells(const Solved<3>& coarse, std::vector<Site3> sites,
                         const std::vector<int>& kept, ThreadPool& pool) const override {
    for (Site3& site : sites) site.weight = {-infinity, 0};
    for (int k = 0; k < count(kept); ++k) sites[kept[k]].weight = coarse.cells->sites()[k].weight;
    const auto tree = tree_for(count(sites), pool);
    return std::make_unique<CurvedCells>(tree, *this, accuracy_, std::move(sites), kept,
                                         static_cast<const CurvedCells&>(*coarse.cells).whole);
  }

  std::unique_ptr<Smoothing<3>> smoothing(int cells, ThreadPool& pool) const override {
    const Simplices* const mesh = simplices_of(*base_);
    if (!mesh || mesh->data.corners != 3) return nullptr;
    return smoothing_of(
        *this, cells, [&](int parts) { return mesh->point_masses(parts, pool); }, pool);
  }

 private:
  using Trees = std::vector<std::shared_ptr<const PanelTree>>;

  std::unique_ptr<Target> make_coarser(ThreadPool& pool) const override {
    const AnyTarget& coarser = dynamic_cast<const Target<2>&>(*base_).coarser(pool);
    return std::make_unique<CurvedTarget>(std::shared_ptr<const AnyTarget>(base_, &coarser), cost,
                                          1);
  }

  // They stay with the target that the caller holds, and serve any cost.
  std::shared_ptr<const PanelTree> tree_for(int cells, ThreadPool& pool) const {
    int rounded = 16;  // so that clouds of similar sizes share one
    while (rounded < cells) rounded *= 2;
    std::lock_guard lock(base_->attachment_mutex);
    if (!base_->attachment) base_->attachment = std::make_shared<Trees>();
    Trees& trees = *std::static_pointer_cast<Trees>(base_->attachment);
    // One for more cells will do if it has hardly more panels than the surface has sheets.
    for (const auto& tree : trees)
      if (tree->cells == rounded || (tree->cells > rounded && tree->is_uncut())) return tree;
    std::unique_ptr<Surface> surface = surface_of(*base_);
    if (!surface)
      throw std::invalid_argument(
          "p other than 2 needs an image that is not periodic, or a mesh of triangles; it is not "
          "available for volumes, tetrahedra, segments or clouds in the plane");
    const auto made = std::make_shared<const PanelTree>(std::move(surface), rounded, pool);
    const auto is_replaced = [&](const auto& tree) {
      return tree->cells < rounded && made->is_uncut();
    };
    trees.erase(std::remove_if(trees.begin(), trees.end(), is_replaced), trees.end());
    return trees.emplace_back(made);
  }

  const std::shared_ptr<const AnyTarget> base_;
  const double accuracy_;
};

}  // namespace

std::shared_ptr<const AnyTarget> with_power_cost(std::shared_ptr<const AnyTarget> target, double p,
                                                 double tolerance) {
  const auto* planar = dynamic_cast<const Target<2>*>(target.get());
  const double unit =
      planar ? planar->frame.unit : dynamic_cast<const Target<3>&>(*target).frame.unit;
  return std::make_shared<CurvedTarget>(std::move(target), std::make_shared<PowerCost>(p, unit),
                                        tolerance);
}

CurvedCells::CurvedCells(std::shared_ptr<const PanelTree> tree, const Target<3>& target,
                         double accuracy, std::vector<Site3> sites, std::vector<int> placed,
                         int all)
    : whole(all),
      tree_(std::move(tree)),
      target_(target),
      sites_(std::move(sites)),
      placed_(std::move(placed)),
      widths_(sites_.size(), std::sqrt(tree_->area / count(sites_)) / 16),
      scene_{*tree_, *target.cost, sites_, widths_, count(sites_) < all ? rough : accuracy} {}

}  // namespace sdot
