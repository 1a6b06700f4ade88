#include "diagrams/site_tree.h"

#include "linear/eigen.h"

namespace sdot {
namespace {

using Anchors = SiteTree::Anchors;
using Nodes = SiteTree::Nodes;
// Any paraboloid gives a valid bound once it is lowered, so the fit may be rough.
constexpr int fit_samples = 32;
constexpr double ridge = 1e-9;          // keeps the fit definite for coplanar sites
constexpr double ball_room = 1 + 1e-6;  // for rounding in the tests that leave a site out

void store(Anchors& anchors, int lane, const Site3& site) {
  for (int k = 0; k < 3; ++k) anchors.position[k].set(lane, site.position[k]);
  anchors.high.set(lane, site.weight.high), anchors.low.set(lane, site.weight.low);
}

Vec3 lane_of(const std::array<Four, 3>& vectors, int lane) {
  return {vectors[0][lane], vectors[1][lane], vectors[2][lane]};
}

// Lowers a node's floor until its bound holds for the site, with room for rounding.
void admit(Nodes& nodes, int lane, const Site3& site) {
  const Site3 anchor{lane_of(nodes.position, lane), {nodes.high[lane], nodes.low[lane]}};
  const Vec3 t = site.position - anchor.position, slope = lane_of(nodes.slope, lane);
  const double height = bisector(anchor, site).level, bend = nodes.curvature[lane] * norm2(t);
  const double rounding =
      64 * epsilon *
      (std::abs(height) + bend + max_norm(t) * (2 + max_norm(slope) + max_norm(anchor.position)));
  nodes.floor.set(lane, std::min(nodes.floor[lane], height - dot(slope, t) - bend - rounding));
}

// One of four nodes in every lane.
Nodes spread(const Nodes& nodes, int lane) {
  Nodes one;
  for (int k = 0; k < 3; ++k) {
    one.position[k] = nodes.position[k][lane], one.slope[k] = nodes.slope[k][lane];
    one.from[k] = nodes.from[k][lane], one.to[k] = nodes.to[k][lane];
  }
  one.high = nodes.high[lane], one.low = nodes.low[lane], one.floor = nodes.floor[lane];
  one.curvature = nodes.curvature[lane], one.pull = nodes.pull[lane];
  return one;
}

// A lower bound on the power of anchors or nodes less that of a site, as a sum of one term for each
// axis.
template <class Others>
struct DifferenceBound {
  DifferenceBound(const Site3& site, const Others& given) : others(given) {
    Four steepness;
    level = (site.weight.high - others.high) + (site.weight.low - others.low);
    for (int k = 0; k < 3; ++k) {
      normal[k] = site.position[k] - others.position[k];
      level = level - normal[k] * (site.position[k] + others.position[k]);
      steepness += abs(normal[k]);
    }
    level = level - 32 * epsilon * steepness * (steepness + (1 + max_norm(site.position)));
    if constexpr (std::is_same_v<Others, Nodes>) level += others.floor;
  }

  template <class Place>
  Four along(int k, const Place& x) const {
    const Place twice = x + x;
    if constexpr (std::is_same_v<Others, Nodes>) {
      const Four slope = others.slope[k] - twice;
      const Four t = min(max(slope * others.pull, others.from[k]), others.to[k]);
      return twice * normal[k] + t * (slope + others.curvature * t);
    }
    return twice * normal[k];
  }

  Four least_in(const BoundingBox& span) const {
    Four sum = level;
    for (int k = 0; k < 3; ++k) sum += min(along(k, span.low[k]), along(k, span.high[k]));
    return sum;
  }

  const Others& others;
  std::array<Four, 3> normal;
  Four level;
};

}  // namespace

void SiteTree::fit(const std::vector<Site3>& sites, ThreadPool& pool) {
  size_ = count(sites);
  Nodes absent;
  absent.high = -infinity;
  leaves_.assign(block_count(size_, width) * width / 4, absent);
  pool.for_each(size_, [&](int i) { store(leaves_[i >> 2], i & 3, sites[i]); }, 16 * block_size);
  heaviest_ = -infinity;
  for (const Site3& site : sites) heaviest_ = std::max(heaviest_, site.weight.high);
  int level = 0;
  for (int nodes = block_count(size_, width); nodes > 1;
       nodes = block_count(nodes, width), ++level) {
    if (count(levels_) == level)
      levels_.emplace_back(block_count(nodes, width) * width / 4, absent);
    pool.for_each(
        nodes, [&](int node) { fit_node(sites, level, node); }, std::max(4, 128 >> bits * level));
  }
}

// By least squares, on a sample.
void SiteTree::fit_node(const std::vector<Site3>& sites, int level, int node) {
  const int begin = node << bits * (level + 1),
            end = std::min(size_, (node + 1) << bits * (level + 1));
  const Site3& anchor = sites[begin];
  BoundingBox span;
  for (int i = begin; i < end; ++i) span.include(sites[i].position - anchor.position);
  const double radius = std::max(max_norm(span.size()) / 2, tiny);
  std::array<Five, 5> squares{};
  Five products{};
  for (int k = 0; k < 5; ++k) squares[k][k] = ridge;
  for (int i = begin; i < end; i += (end - begin) / fit_samples | 1) {
    const Vec3 t = (1 / radius) * (sites[i].position - anchor.position - span.middle());
    const Five terms{1, t.x, t.y, t.z, norm2(t)};
    const double height = bisector(anchor, sites[i]).level;
    for (int row = 0; row < 5; ++row) {
      products[row] += height * terms[row];
      for (int k = 0; k < 5; ++k) squares[row][k] += terms[row] * terms[k];
    }
  }
  const Five best = solve_dense(squares, products);
  const double curvature = std::max(best[4] / square(radius), tiny);

  Nodes& nodes = levels_[level][node >> 2];
  const int lane = node & 3;
  store(nodes, lane, anchor);
  for (int k = 0; k < 3; ++k) {
    nodes.from[k].set(lane, span.low[k]), nodes.to[k].set(lane, span.high[k]);
    nodes.slope[k].set(lane, best[k + 1] / radius - 2 * curvature * span.middle()[k]);
  }
  nodes.floor.set(lane, 0), nodes.curvature.set(lane, curvature),
      nodes.pull.set(lane, -0.5 / curvature);
  for (int i = begin; i < end; ++i) admit(nodes, lane, sites[i]);
}

void SiteTree::raise(int i, const Site3& site) {
  store(leaves_[i >> 2], i & 3, site), heaviest_ = std::max(heaviest_, site.weight.high);
  for (auto& level : levels_) i >>= bits, admit(level[i >> 2], i & 3, site);
}

// Culls sites by a box round the shape, which is quick, and then by its vertices.
class SiteTree::Clipper {
 public:
  Clipper(const SiteTree& tree, const Site3* sites, const Copies& copies, const Site3& site,
          double radius, int self, std::vector<int>& known, Polyhedron<3>& shape)
      : tree_(tree),
        sites_(sites),
        copies_(copies),
        own_(site),
        radius_(ball_room * radius),
        reach2_(square(radius_ + ball_room * std::sqrt(std::max(tree.heaviest_, 0.0)))),
        self_(self),
        known_(known),
        shape_(shape) {}

  void run(bool complete) {
    for (const int j : known_)
      if (const auto plane = plane_of(j); meets_ball(j) && clips(plane)) shape_.clip(plane, j);
    if (complete) return;
    for (const int j : known_)
      if (!copy_of(j)) note(j);
    note(self_);
    search();
    if (!copies_.box.wraps() || shape_.size() == 0) return;
    const BoundingBox span = span_of(shape_);
    Vec3 farthest;
    for (int k = 0; k < 3; ++k)
      farthest[k] = std::max(own_.position[k] - span.low[k], span.high[k] - own_.position[k]);
    const double rounding = 8 * epsilon * (norm2(farthest) + std::abs(tree_.heaviest_));
    copies_.for_near(span, norm2(farthest) + (tree_.heaviest_ - own_.weight.high) + rounding,
                     [&](int copy) { copy_ = copy, search(); });
  }

 private:
  // Among the present copy of the sites. The site and the shape are moved the other way for that.
  void search() {
    shift_ = copies_.shift(label_of(0, copy_));
    site_ = {own_.position - shift_, own_.weight}, stale_ = true;
    waiting_[0] = {count(tree_.levels_), 0, 0};
    for (depth_ = 1; depth_ > 0 && shape_.size() > 0;) {
      const auto [level, node, distance] = waiting_[--depth_];
      if (stale_) measure();
      if (level == 0)
        try_sites(node);
      else if (distance == 0 || may_clip(level, node))
        open(level - 1, node);
    }
  }

  // Its children are on the level before, or are sites.
  struct Waiting {
    int level, node;
    double distance;
  };

  // The sites of a leaf that need no test. A leaf may push out another, which only costs time.
  struct Tested {
    int leaf, sites;
  };
  Tested& tested_in(int leaf) { return tested_[leaf * 0x9e3779b1u >> 26]; }  // Fibonacci hashing
  int tested_sites(int leaf) { return (tested_in(leaf).leaf == leaf) * tested_in(leaf).sites; }
  void note(int j) { tested_in(j >> bits) = {j >> bits, tested_sites(j >> bits) | 1 << j % width}; }

  Polyhedron<3>::Plane plane_of(int label) const {
    return bisector(own_, copies_.site(sites_, label));
  }

  bool meets_ball(int label) const {
    if (radius_ == infinity) return true;
    const Site3 other = copies_.site(sites_, label);
    return meets_ball(norm2(other.position - own_.position), other.weight - own_.weight) < 0;
  }
  // Negative if the facet with a site may meet the ball, given how much heavier that site is.
  template <class Number>
  Number meets_ball(const Number& distance2, const Number& surplus) const {
    const Number lead = max(distance2 - surplus, Number(0.0));
    return lead * lead - (4 * square(radius_) * distance2 + tiny);
  }

  // Clipping within rounding would only add vertices, as where eight cells of a grid meet.
  bool clips(const Polyhedron<3>::Plane& plane) const {
    return shape_.least(plane) < -4 * epsilon * max_norm(as_vec(plane.slope));
  }

  void measure() {
    span_ = span_of(shape_), span_.low -= shift_, span_.high -= shift_;
    stale_ = false;
  }

  bool may_clip(int level, int node) const {
    const Nodes one = spread(tree_.levels_[level][node >> 2], node & 3);
    const DifferenceBound diff(site_, one);
    Four least = infinity;
    for (const auto& x : shape_)
      least = min(least, diff.along(0, x[0] - shift_.x) + diff.along(1, x[1] - shift_.y) +
                             diff.along(2, x[2] - shift_.z));
    return (least + diff.level).least() < 0;
  }

  // The nearest child comes first, since it is likely to clip the most.
  void open(int level, int parent) {
    const int bottom = depth_;
    for (int first = parent * width; first < (parent + 1) * width; first += 4) {
      const Nodes& nodes = tree_.levels_[level][first >> 2];
      const DifferenceBound diff(site_, nodes);
      Four distances;
      for (int k = 0; k < 3; ++k) {
        const Four gap = diff.normal[k] - min(max(diff.normal[k], nodes.from[k]), nodes.to[k]);
        distances += gap * gap;
      }
      for (int alive = max(diff.least_in(span_), distances - reach2_).negatives(); alive;
           alive &= alive - 1) {
        const int lane = __builtin_ctz(alive);
        int at = depth_++;
        for (; at > bottom && waiting_[at - 1].distance < distances[lane]; --at)
          waiting_[at] = waiting_[at - 1];
        waiting_[at] = {level, first + lane, distances[lane]};
      }
    }
  }

  void try_sites(int leaf) {
    int alive = 0;
    for (int k = 0; k < width; k += 4) {
      const Anchors& others = tree_.leaves_[(leaf * width + k) >> 2];
      const DifferenceBound diff(site_, others);
      Four least = diff.least_in(span_);
      if (radius_ < infinity) {
        const auto& [x, y, z] = diff.normal;
        const Four surplus = (others.high - own_.weight.high) + (others.low - own_.weight.low);
        least = max(least, meets_ball(x * x + y * y + z * z, surplus));
      }
      alive |= least.negatives() << k;
    }
    for (alive &= copy_ ? ~0 : ~tested_sites(leaf); alive; alive &= alive - 1) {
      const int j = label_of(leaf * width + __builtin_ctz(alive), copy_);
      const auto plane = plane_of(j);
      if (!clips(plane) || site_of(j) == self_ ||
          std::find(known_.begin(), known_.end(), j) != known_.end())
        continue;
      shape_.clip(plane, j);
      known_.push_back(j);
      stale_ = true;
    }
  }

  const SiteTree& tree_;
  const Site3* const sites_;
  const Copies& copies_;
  const Site3 own_;
  const double radius_, reach2_;  // of its ball, and to the last site whose ball may meet that
  const int self_;
  std::vector<int>& known_;
  Polyhedron<3>& shape_;
  int copy_ = 0;
  Vec3 shift_;
  Site3 site_;
  BoundingBox span_;
  bool stale_ = true;
  Waiting waiting_[width * 32 / bits];
  int depth_ = 0;
  std::array<Tested, 64> tested_{};
};

void SiteTree::clip(const Site3* sites, const Copies& copies, const Site3& site, double radius,
                    int self, std::vector<int>& known, bool complete, Polyhedron<3>& shape) const {
  vectorised(
      [&] { Clipper(*this, sites, copies, site, radius, self, known, shape).run(complete); });
}

}  // namespace sdot
