#include "costs/quadratic.h"
#include "support.h"
#include "targets/surface/bvh.h"

using namespace sdot;

namespace {

void each_node_is_split_by_a_plane(int size) {
  const auto points = random_points<3>(size);
  const std::vector<int> order = kd_order(points, two_threads), all = up_to(size);
  BOOST_TEST(std::is_permutation(order.begin(), order.end(), all.begin(), all.end()));
  const auto nodes = kd_nodes<KdNode>(size, kd_split_above(4));
  for (const KdNode& node : nodes) {
    if (!node.children) continue;
    BoundingBox halves[2];
    for (int k = node.begin; k < node.end; ++k)
      halves[k >= nodes[node.children].end].include(points[order[k]]);
    const Vec3 gap = halves[1].low - halves[0].high;
    BOOST_TEST_GE(std::max({gap.x, gap.y, gap.z}), 0);
  }
  // The multiscale method counts on this.
  for (int begin = 0; begin + 16 <= size; begin += 16)
    BOOST_TEST(std::any_of(nodes.begin(), nodes.end(), [&](const KdNode& node) {
      return node.begin == begin && node.end == begin + 16;
    }));
}

void culling_keeps_each_owner(double spread) {
  const auto sites = random_sites<3>(500, spread);
  for (const int size : {0, 1, 64, 65, 67, 257, 1025, 3000}) {
    const auto places = random_points<3>(size);
    const std::vector<int> owners = owners_of(QuadraticCost(), sites, places, two_threads);
    for (int k = 0; k < count(places); ++k)
      TEST_CLOSE(power(sites[owners[k]], places[k]), least_power(sites, places[k]), 1e-15);
  }
}

void boxes_hold_their_faces(int corners) {
  std::vector<Vec3> faces;
  for (const Vec3 centre : random_points<3>(1000))
    for (const Vec3 arm : random_points<3>(corners)) faces.push_back(centre + 0.2 * arm);
  const Bvh tree(soup_of(faces, corners), 20000, 1, two_threads);
  BOOST_TEST_GT(count(tree.faces), 1000);  // long ones were split
  BOOST_TEST(tree.is_valid());
  TEST_CLOSE(tree.nodes[0].mass, 1, 1e-13);
}

}  // namespace

int main() {
  for (const int size : {0, 1, 5, 100, 3000}) each_node_is_split_by_a_plane(size);
  for (const bool is_wide : {true, false}) {
    uses_avx512 = is_wide;
    for (const double spread : {0.0, 0.01, 1.0}) culling_keeps_each_owner(spread);
    for (const int corners : {2, 3}) boxes_hold_their_faces(corners);
  }
  return boost::report_errors();
}
