// The levels of the smoothed problem. Each has four times the sites and the nodes of the last, and
// less blur. The blur that suits a level depends on the cost and on how the sites lie, so it
// follows from how soft the last level's cells came out.
#include "targets/smoothed/levels.h"

#include "targets/smoothed/soft_cells.h"

namespace sdot {
namespace {

// Curved cells may be long and thin. Many of them then cross each tile, with a small share each. An
// exact diagram of them also costs far more, which repays a finer start.
constexpr Resolution for_straight_cells{4, 0.5, 4, 4e-3, 200},
    for_curved_cells{16, 0.25, 6, 1e-4, 1000};

constexpr int parts_per_node = 2, fewest_nodes = 64;
constexpr double first_blur = 0.1;     // of the cost across the target's radius
constexpr double most_correction = 2;  // of the blur, from one level to the next
// A level with so much more blur than it should have is solved again with a quarter of it, as on a
// target of small pieces that lie far apart.
constexpr double most_excess = 2.5;
constexpr int most_sharpenings = 8;

class Levels final : public Smoothing<3> {
 public:
  Levels(const Target<3>& target, const Cost& cost, std::vector<PointMass> nodes, int cells,
         const Resolution& resolution, ThreadPool& pool)
      : target_(target), cost_(cost), pool_(pool), cells_(cells), resolution_(resolution) {
    nodes_.push_back(std::move(nodes));
    while (count(nodes_.back()) >= 4 * fewest_nodes) nodes_.push_back(coarsened(nodes_.back()));
  }

  MassMap& refine(std::vector<Site3>& sites, const Values& masses) override {
    double blur = first_blur * cost_.at(target_.second_moment).value;
    if (last_) {
      pool_.for_ranges(count(sites), 128, [&](int begin, int end) {
        const auto bounds = cost_.bounds();
        std::vector<int> reached;
        for (int i = begin; i < end; ++i) {
          sites[i].weight = (*sites_)[i / cluster_size].weight;
          sites[i].weight = last_->transform(sites[i], masses[i], *bounds, reached);
        }
      });
      const double shrink = std::pow(cluster_size, 2.0 / target_.support_dimension);
      blur = last_->blur / shrink / std::clamp(excess_blur(), 1 / most_correction, most_correction);
    }
    last_.reset(), sites_ = &sites, masses_ = &masses;
    int level = 0;
    for (int size = cells_; size > count(sites) && level + 1 < count(nodes_); ++level)
      size = block_count(size, cluster_size);
    if (level != level_) quadrature_.emplace(nodes_[level_ = level], pool_);
    return with_blur(blur);
  }

  MassMap* sharpen() override {
    if (excess_blur() < most_excess || sharpenings_ >= most_sharpenings) return nullptr;
    return ++sharpenings_, &with_blur(last_->blur / 4);
  }

  bool is_crowded() const override { return last_->crowding() > resolution_.most_crowding; }

 private:
  MassMap& with_blur(double blur) {
    return last_.emplace(*quadrature_, cost_, *sites_, *masses_, blur, resolution_, pool_);
  }

  // The odds of the softness are about in proportion to the blur.
  double excess_blur() const {
    const double softness = std::clamp(last_->softness(), 1e-3, 0.999);
    return softness / (1 - softness) * (1 - resolution_.softness) / resolution_.softness;
  }

  const Target<3>& target_;
  const Cost& cost_;
  ThreadPool& pool_;
  const int cells_;
  const Resolution resolution_;
  std::vector<std::vector<PointMass>> nodes_;  // from the finest on
  int level_ = -1;
  std::vector<Site3>* sites_ = nullptr;
  const Values* masses_ = nullptr;
  int sharpenings_ = 0;
  std::optional<Quadrature> quadrature_;
  std::optional<SoftCells> last_;
};

}  // namespace

std::unique_ptr<Smoothing<3>> smoothing_of(const Target<3>& target, const Cloud<3>& cloud,
                                           const std::function<std::vector<PointMass>(int)>& parts,
                                           ThreadPool& pool) {
  const Resolution resolution = cloud.cost->is_quadratic ? for_straight_cells : for_curved_cells;
  const int cells = cloud.size();
  const int nodes = resolution.nodes_per_cell * cells;
  return std::make_unique<Levels>(target, *cloud.cost,
                                  merged(parts(parts_per_node * nodes), nodes, pool), cells,
                                  resolution, pool);
}

}  // namespace sdot
