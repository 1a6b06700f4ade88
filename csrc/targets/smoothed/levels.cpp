// The levels of the smoothed problem. Each has four times the sites and the nodes of the last, and
// less blur. The blur that suits a level depends on the cost and on how the sites lie, so it
// follows from how soft the last level's cells came out.
#include "targets/smoothed/levels.h"

#include "targets/smoothed/soft_cells.h"

namespace sdot {
namespace {

// With softer cells, the exact ones start further off. With harder ones, the nodes show through.
struct Resolution {
  int nodes_per_cell;
  double softness;
};
// Curved cells may be long and thin, and an exact diagram of them costs far more.
constexpr Resolution for_straight_cells{4, 0.5}, for_curved_cells{16, 0.35};

constexpr int parts_per_node = 2, fewest_nodes = 64;
constexpr double first_blur = 0.1;     // of the cost across the target's radius
constexpr double most_correction = 2;  // of the blur, from one level to the next
// A level with so much more blur than it should have is solved again with a quarter of it, as on a
// target of small pieces that lie far apart.
constexpr double most_excess = 2.5;
constexpr int most_sharpenings = 8;
constexpr double most_crowding = 32;  // twice the usual

class Levels final : public Smoothing<3> {
 public:
  Levels(const Target<3>& target, std::vector<PointMass> nodes, int cells, double softness,
         ThreadPool& pool)
      : target_(target), pool_(pool), cells_(cells), softness_(softness) {
    nodes_.push_back(std::move(nodes));
    while (count(nodes_.back()) >= 4 * fewest_nodes) nodes_.push_back(coarsened(nodes_.back()));
  }

  MassMap& refine(std::vector<Site3>& sites, const Values& masses) override {
    const double spread = target_.second_moment;
    double blur = first_blur * (target_.cost ? target_.cost->at(spread).value : spread);
    if (last_) {
      pool_.for_ranges(count(sites), 128, [&](int begin, int end) {
        std::vector<int> reached;
        for (int i = begin; i < end; ++i) {
          sites[i].weight = (*sites_)[i / cluster_size].weight;
          sites[i].weight = last_->transform(sites[i], masses[i], reached);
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

  bool is_crowded() const override { return last_->crowding() > most_crowding; }

 private:
  MassMap& with_blur(double blur) {
    return last_.emplace(*quadrature_, target_.cost.get(), *sites_, *masses_, blur, pool_);
  }

  // The odds of the softness are about in proportion to the blur.
  double excess_blur() const {
    const double softness = std::clamp(last_->softness(), 1e-3, 0.999);
    return softness / (1 - softness) * (1 - softness_) / softness_;
  }

  const Target<3>& target_;
  ThreadPool& pool_;
  const int cells_;
  const double softness_;                      // that each level should have
  std::vector<std::vector<PointMass>> nodes_;  // from the finest on
  int level_ = -1;
  std::vector<Site3>* sites_ = nullptr;
  const Values* masses_ = nullptr;
  int sharpenings_ = 0;
  std::optional<Quadrature> quadrature_;
  std::optional<SoftCells> last_;
};

}  // namespace

std::unique_ptr<Smoothing<3>> smoothing_of(const Target<3>& target, int cells,
                                           const std::function<std::vector<PointMass>(int)>& parts,
                                           ThreadPool& pool) {
  const Resolution resolution = target.cost ? for_curved_cells : for_straight_cells;
  const int nodes = resolution.nodes_per_cell * cells;
  return std::make_unique<Levels>(target, merged(parts(parts_per_node * nodes), nodes, pool), cells,
                                  resolution.softness, pool);
}

}  // namespace sdot
