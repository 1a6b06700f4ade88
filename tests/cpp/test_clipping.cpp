#include "base/quadrature.h"
#include "costs/quadratic.h"
#include "diagrams/disc.h"
#include "diagrams/polygon.h"
#include "diagrams/polyhedra.h"
#include "support.h"
#include "targets/mesh/mesh.h"
#include "targets/surface/straight/face_clipper.h"
#include "targets/surface/tile_sums.h"
#include "targets/volume/slicer.h"

using namespace sdot;

namespace {

const Polygon unit_square{{0, 0}, {1, 0}, {1, 1}, {0, 1}};
const Parallelepiped cube{{-0.5, -0.5, -0.5}, {{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}}};

void a_line_cuts_a_corner_off_a_square() {
  for (const auto& [bound, area] : {std::pair{-1.0, 0.0}, {0.5, 0.125}, {1.0, 0.5}, {3.0, 1.0}}) {
    Polygon kept;
    clip(unit_square, {1, 1}, bound, kept);
    double twice = 0;
    for (int k = 0; k < count(kept); ++k) twice += cross(kept[k], kept[(k + 1) % count(kept)]);
    TEST_CLOSE(twice / 2, area, 1e-15);
  }
}

void a_disc_meets_a_square_in_a_circular_segment() {
  const Polygon square{{0.5, -2}, {4.5, -2}, {4.5, 2}, {0.5, 2}};
  double area = 0;
  const auto chord = [&](int, Vec2 from, Vec2 to) { area += cross(from, to) / 2; };
  for_outline(square.data(), 4, 1, chord, [&](Vec2 from, Vec2 to) {
    for (int k = 0; k < 8; ++k) area += Arc(from, to).at(arc_nodes[k], arc_weights[k])[2] / 2;
  });
  TEST_CLOSE(area, std::acos(0.5) - std::sqrt(3.0) / 4, 1e-14);
}

// The last plane passes through three corners of the cube.
void a_plane_cuts_a_corner_off_a_cube() {
  for (const double side : {0.3, 1.0}) {
    const Vec3 foot = cube.corner + side / 3 * Vec3{1, 1, 1}, step{0.1, 0.1, 0.1};
    Polyhedra diagram(cube, {}, {{foot - step, {}}, {foot + step, {}}}, false);
    diagram.refit(two_threads);
    Cell cell;
    diagram.clip(0, cell);
    BOOST_TEST(cell.shape.is_valid());
    TEST_CLOSE(cell.volume, side * side * side / 6, 1e-14);
  }
}

void polyhedra_fill_the_cube(const std::vector<Site3>& sites) {
  Polyhedra diagram(cube, {}, sites, false);
  diagram.refit(two_threads);
  double volume = 0;
  Cell cell;
  for (int i = 0; i < count(sites); ++i) {
    diagram.clip(i, cell);
    BOOST_TEST(cell.shape.is_valid());
    volume += cell.volume;
    for (int v = 0; v < cell.shape.size(); ++v) {
      const Vec3 x = as_vec(cell.shape.vertex(v));
      TEST_CLOSE(power(sites[i], x), least_power(sites, x), 1e-13);
    }
  }
  TEST_CLOSE(volume, 1, 1e-13);
}

struct PieceChecker : PieceVisitor {
  static constexpr bool adds_up = false;

  void whole(int f, int owner) { visit_whole(tree, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    shares[f] += share;
    if (f % 16) return;  // trying every site is slow, and a face of the mesh has many parts
    for (const Vec3 x : {tree.faces[f].at(a), tree.faces[f].at(b), tree.faces[f].at(c)})
      TEST_CLOSE(power(sites[ids[owner]], x), least_power(sites, x), 1e-13);
  }

  const Bvh& tree;
  const std::vector<Site3>& sites;
  Values& shares;
};

// Adds up pieces one at a time, as a check on the sums over whole leaves.
struct PieceAdder : PieceVisitor {
  static constexpr bool adds_up = false, needs_every_facet = true;

  void whole(int f, int owner) { visit_whole(tree, f, owner, *this); }
  void triangle(int f, int owner, Vec3 a, Vec3 b, Vec3 c, double share) {
    Share& cell = cells[ids[owner]];
    cell.mass += share * dot(tree.faces[f].density, a + b + c) / 3;
    cell.first += share * tree.faces[f].first_over(a, b, c);
  }
  void facet(int f, int a, int b, Vec3 from, Vec3 to, double measure) {
    FacetShare& sum = facets.between(ids[a], ids[b]);
    for (const auto [t, share] : gauss_2) {
      const Vec3 place = from + t * (to - from);
      const double weight = share * measure * dot(tree.faces[f].density, place);
      sum.weight += weight, sum.first += weight * tree.faces[f].at(place);
    }
  }

  const Bvh& tree;
  std::vector<Share>& cells;
  PairMap<FacetShare>& facets;
};

void leaves_add_up_to_their_pieces(const Simplices& mesh, const Tiling& tiling,
                                   const std::vector<Site3>& sites) {
  ThreadPool one_thread(1);
  std::vector<Share> cells(sites.size());
  PairMap<FacetShare> facets(count(sites));
  sweep(tiling, PieceAdder{{}, tiling.tree, cells, facets}, one_thread);
  double largest = 0;
  for (const FacetShare& facet : facets) largest = std::max(largest, facet.weight);
  Cloud<3> cloud({std::make_shared<QuadraticCost>(), Constraint::full()});
  cloud.sites = sites;
  const auto target = make_mesh(mesh.data, one_thread);
  const Integrals<3> found =
      target->as_surface()->cells(sites, cloud, one_thread)->integrate(one_thread);
  for (int i = 0; i < count(sites); ++i)
    cells[i].mass -= found.cells[i].mass, cells[i].first -= found.cells[i].first;
  for (const Facet<3>& part : found.facets) {
    FacetShare& facet = facets.between(part.i, part.j);
    facet.weight -= part.jacobian, facet.first -= part.jacobian * part.centroid;
  }
  for (const Share& cell : cells) TEST_CLOSE(std::abs(cell.mass) + norm(cell.first), 0, 1e-13);
  for (const FacetShare& facet : facets)
    TEST_CLOSE(std::abs(facet.weight) + norm(facet.first), 0, 1e-9 * largest);
}

void pieces_fill_each_face(const std::vector<Site3>& sites, double width = 1) {
  std::vector<Vec3> faces;
  for (int f = 0; f < 50; ++f) {
    auto corners = random_points<3>(3);
    corners[2] = corners[1] + width * (corners[2] - corners[1]);
    faces.insert(faces.end(), corners.begin(), corners.end());
  }
  ThreadPool one_thread(1);
  const Simplices mesh = soup_of(faces, 3);
  const Bvh tree(mesh, count(sites), 1, one_thread);
  const QuadraticCost cost;
  Tiling tiling(tree, cost, sites.data(), count(sites), 3, false);
  tiling.update(up_to(count(sites)), one_thread);
  Values shares(tree.faces.size());
  sweep(tiling, PieceChecker{{}, tree, sites, shares}, one_thread);
  for (const double share : shares) TEST_CLOSE(share, 1, 1e-13);
  leaves_add_up_to_their_pieces(mesh, tiling, sites);
}

// Sites near a line cut a face into strips, and so do any sites with a sliver. A larger blur makes
// more facets cross, and a larger spread of the weights hides more sites.
void strips_fill_each_face() {
  for (const double spread : {0.0, 1e-5, 0.1}) {
    for (const double blur : {0.0, 1e-6, 1e-3, 0.03}) {
      std::vector<Site3> sites = random_sites<3>(300, spread);
      for (int k = 0; k < count(sites); ++k)
        sites[k].position = (k / 300.0 - 0.5) * Vec3{0.8, 0.5, 0.3} + blur * sites[k].position;
      pieces_fill_each_face(sites);
    }
    for (const double width : {1e-2, 1e-8})
      pieces_fill_each_face(random_sites<3>(3000, spread), width);
  }
}

// AVX-512 has eight lanes, and other processors four.
template <class Lanes>
void slices_of_a_triangle_keep_its_moments() {
  const Four corners[] = {{0.5, 0.25, 0, 0}, {7.5, 1, 3, 0}, {2, 6.5, 4.25, 0}};
  Lanes weight, moment;
  Slicer().slice(
      3, [&](int k) { return corners[k]; }, {8, 8, 8},
      [&](const Patch& patch, const Four* piece, int size) {
        for_points<Lanes>(patch, piece, size, [&](const Lanes& s, auto, auto, const Lanes& w) {
          BOOST_TEST(s.least() > -1e-14 && s.most() < 1 + 1e-14);
          weight += w, moment += w * (s + patch[0]);
        });
      });
  const Vec3 normal = cross(Vec3{7, 0.75, 3}, Vec3{1.5, 6.25, 4.25});
  TEST_CLOSE(weight.sum(), std::abs(normal.x) + std::abs(normal.y) + std::abs(normal.z), 1e-12);
  TEST_CLOSE(moment.sum() / weight.sum(), 10.0 / 3, 1e-13);
}

}  // namespace

int main() {
  a_line_cuts_a_corner_off_a_square();
  a_disc_meets_a_square_in_a_circular_segment();
  a_plane_cuts_a_corner_off_a_cube();
  const std::vector<Site3> grid = grid_sites(4);
  for (const bool is_wide : {true, false}) {
    uses_avx512 = is_wide;
    for (const auto& sites : {grid, random_sites<3>(300, 0), random_sites<3>(300, 0.1)})
      polyhedra_fill_the_cube(sites), pieces_fill_each_face(sites);
    strips_fill_each_face();
  }
  slices_of_a_triangle_keep_its_moments<Simd<4>>();
  slices_of_a_triangle_keep_its_moments<Simd<8>>();
  return boost::report_errors();
}
