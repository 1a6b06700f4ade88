#include "targets/cloud/patches.h"

#include <tuple>

#include "base/kd_tree.h"
#include "base/order.h"
#include "base/simd.h"
#include "linear/eigen.h"

namespace sdot {
namespace {

// A patch's corners reach so much of the way to the last of so many neighbours, the sample itself
// among them. Smaller patches are truer to the samples, but leave gaps that slow the solver down.
constexpr int in_plane = 5, in_space = 9;
constexpr double share_of_way = 0.5;
// An outlier's neighbours are far away, so its patch is at most so many times as large as theirs.
constexpr double most_growth = 2;
// Of the cloud's radius. Beyond the second, a few samples say nothing of a surface between them.
constexpr double least_size = 1e-6, most_size = 0.05;
constexpr double least_beside_coordinates = 1e-9;  // so that rounding leaves a patch its shape

using Matrix = std::array<Vec3, 3>;

// The nearest first.
struct Neighbours {
  int size;
  double squared;  // the distance to the last
  std::array<int, in_space> points;
};

// Over points in the order of `kd_order`. Those that follow each other go down the tree together,
// with one in each lane of a vector.
class NeighbourSearch {
 public:
  explicit NeighbourSearch(const std::vector<Vec3>& points)
      : points_(points), nodes_(kd_nodes<Node>(count(points), kd_split_above(leaf_size))) {
    for (int k = count(nodes_) - 1; k >= 0; --k) {
      Node& node = nodes_[k];
      for (int i = node.begin; i < node.end && !node.children; ++i) node.box.include(points[i]);
      for (int c = node.children; c && c < node.children + 2; ++c)
        node.box.include(nodes_[c].box.low), node.box.include(nodes_[c].box.high);
    }
  }

  template <class Lanes>
  void find(int first, int size, Neighbours* found) const {
    const int asked = std::min(Lanes::width, count(points_) - first);
    Triples<Lanes> own;
    for (int lane = 0; lane < Lanes::width; ++lane) {
      const Vec3 x = points_[first + std::min(lane, asked - 1)];
      own.x.set(lane, x.x), own.y.set(lane, x.y), own.z.set(lane, x.z);
    }
    std::array<Lanes, in_space> squares, indices;
    squares.fill(infinity);
    std::array<int, 64> stack{0};
    for (int depth = 1; depth > 0;) {
      const Node& node = nodes_[stack[--depth]];
      if (!where_less(node.squared_distance(own), squares.back())) continue;
      if (node.children) {
        const int nearer = first >= nodes_[node.children].end;
        stack[depth++] = node.children + 1 - nearer, stack[depth++] = node.children + nearer;
        continue;
      }
      for (int i = node.begin; i < node.end; ++i) {
        const Triples<Lanes> arm = own - Triples<Lanes>::all(points_[i]);
        const Lanes squared = dot(arm, arm), index = i;
        if (!where_less(squared, squares.back())) continue;
        for (int k = in_space - 1; k > 0; --k) {
          indices[k] = if_less(squared, squares[k - 1], indices[k - 1],
                               if_less(squared, squares[k], index, indices[k]));
          squares[k] = min(squares[k], max(squared, squares[k - 1]));
        }
        indices[0] = if_less(squared, squares[0], index, indices[0]),
        squares[0] = min(squares[0], squared);
      }
    }
    for (int lane = 0; lane < asked; ++lane) {
      found[lane].size = size, found[lane].squared = squares[size - 1][lane];
      for (int k = 0; k < size; ++k) found[lane].points[k] = int(indices[k][lane]);
    }
  }

 private:
  static constexpr int leaf_size = 8;

  struct Node : KdNode {
    template <class Lanes>
    Lanes squared_distance(const Triples<Lanes>& x) const {
      const auto gap = [](const Lanes& at, double low, double high) {
        return max(max(low - at, at - high), Lanes());
      };
      const Triples<Lanes> arm{gap(x.x, box.low.x, box.high.x), gap(x.y, box.low.y, box.high.y),
                               gap(x.z, box.low.z, box.high.z)};
      return dot(arm, arm);
    }

    BoundingBox box;
  };

  const std::vector<Vec3>& points_;
  std::vector<Node> nodes_;
};

// With an even count, the mean of the two in the middle.
double median(const Values& values) {
  const double lower = quantile(values, 0.5);
  return count(values) % 2 ? lower
                           : (lower + quantile(values, 0.5 + 0.75 / (count(values) - 1))) / 2;
}

// The places that have mass, each once and in the order of a k-d tree. Padding repeats a sample or
// has no mass, and either way says nothing about the surface.
struct Surface {
  Surface(const std::vector<Sample>& samples, ThreadPool& pool) : place_of(samples.size(), -1) {
    std::vector<int> sorted =
        pool.select(count(samples), [&](int i) { return samples[i].has_mass; });
    const auto key = [&](int i) {
      return std::tie(samples[i].place.x, samples[i].place.y, samples[i].place.z);
    };
    std::sort(sorted.begin(), sorted.end(), [&](int i, int j) { return key(i) < key(j); });
    for (const int i : sorted) {
      if (places.empty() || !(places.back() == samples[i].place))
        places.push_back(samples[i].place);
      place_of[i] = count(places) - 1;
    }
    const std::vector<int> order = kd_order(places, pool);
    places = permuted(places, order);
    std::vector<int> moved(order.size());
    for (int k = 0; k < count(order); ++k) moved[order[k]] = k;
    for (const int i : sorted) place_of[i] = moved[place_of[i]];
  }

  // The median distance from the median.
  double radius() const {
    Values values(places.size());
    Vec3 middle;
    for (int axis = 0; axis < 3; ++axis) {
      for (int k = 0; k < count(places); ++k) values[k] = places[k][axis];
      middle[axis] = median(values);
    }
    for (int k = 0; k < count(places); ++k) values[k] = norm(places[k] - middle);
    return median(values);
  }

  std::vector<Vec3> places;
  std::vector<int> place_of;  // for each sample, or −1
};

// Scaled so that its entries are about one.
Matrix scatter_of(const std::vector<Vec3>& places, const Neighbours& near) {
  const Vec3 own = places[near.points[0]];
  const double scale = 1 / std::sqrt(near.size * near.squared + square(tiny));
  Scatter scatter;
  for (int k = 0; k < near.size; ++k) scatter.add(scale * (places[near.points[k]] - own));
  return scatter.matrix();
}

Vec3 unit(Vec3 v) {
  const Vec3 scaled = v / max_norm(v);
  return (1 / norm(scaled)) * scaled;
}

// The corners of a patch of reach one, along the principal axes that lie across the normal.
Matrix corners_of(Matrix scatter, Vec3 normal, int dimension) {
  const bool has_normal = max_norm(normal) > 0;
  if (dimension == 2 && has_normal) {
    const Vec3 along = unit({-normal.y, normal.x, 0});
    return {-1 * along, along, {}};
  }
  if (dimension == 2 || has_normal) {  // which then becomes the least axis
    normal = dimension == 2 ? Vec3{0, 0, 1} : unit(normal);
    const Vec3 image = combine(scatter, normal);
    for (int row = 0; row < 3; ++row)
      scatter[row] +=
          (normal[row] * (dot(image, normal) - 1) - image[row]) * normal - normal[row] * image;
  }
  const Matrix axes = principal_axes(scatter);
  const Vec3 first = unit(axes[2] - dot(axes[2], normal) * normal);
  if (dimension == 2) return {-1 * first, first, {}};
  const Vec3 second = std::sqrt(0.75) * (has_normal ? cross(normal, first) : axes[1]);
  return {first, second - first / 2, -1 * second - first / 2};
}

}  // namespace

std::vector<Matrix> patch_offsets(const std::vector<Sample>& samples, int dimension,
                                  ThreadPool& pool) {
  constexpr int grain = 256;
  const Surface surface(samples, pool);
  const std::vector<Vec3>& places = surface.places;
  const int size = count(places), wanted = std::min(dimension == 2 ? in_plane : in_space, size);
  const NeighbourSearch search(places);
  std::vector<Neighbours> neighbours(size);
  pool.for_ranges(size, grain, [&](int begin, int end) {
    vectorised([&](auto zero) {
      for (int k = begin; k < end; k += zero.width)
        search.find<decltype(zero)>(k, wanted, &neighbours[k]);
    });
  });

  const double radius = size ? surface.radius() : 0;
  Values reaches(size);
  pool.for_each(
      size,
      [&](int k) {
        std::array<double, in_space> theirs{};
        for (int j = 0; j < wanted; ++j) theirs[j] = neighbours[neighbours[k].points[j]].squared;
        double squared = neighbours[k].squared;
        const auto is_far_less = [&](double other) {
          return square(most_growth) * other < squared;
        };
        if (std::count_if(theirs.begin(), theirs.begin() + wanted, is_far_less) > wanted / 2) {
          std::nth_element(theirs.begin(), theirs.begin() + wanted / 2, theirs.begin() + wanted);
          squared = square(most_growth) * theirs[wanted / 2];
        }
        reaches[k] =
            std::clamp(share_of_way * std::sqrt(squared), least_size * radius, most_size * radius);
      },
      grain);

  // A sample without mass needs a patch only for the gradient in that mass, so any will do.
  const double usual = size ? quantile(reaches, 0.5) : 0;
  const double scale = radius ? radius : size && max_norm(places[0]) ? max_norm(places[0]) : 1;
  std::vector<Matrix> offsets(samples.size());
  pool.for_each(
      count(samples),
      [&](int i) {
        const int k = surface.place_of[i];
        const double least = least_beside_coordinates * std::max(max_norm(samples[i].place), scale);
        const Matrix scatter = k < 0 ? Matrix{} : scatter_of(places, neighbours[k]);
        offsets[i] = corners_of(scatter, samples[i].normal, dimension);
        for (Vec3& corner : offsets[i])
          corner = std::max(k < 0 ? usual : reaches[k], least) * corner;
      },
      grain);
  return offsets;
}

}  // namespace sdot
