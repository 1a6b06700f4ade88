// Integrals against the basis function of each pixel.
#include "targets/image/cells.h"
#include "targets/image/crossings.h"
#include "targets/image/outlines.h"
#include "targets/image/patches.h"

namespace sdot {
namespace {

constexpr auto all_rows = [](int) { return true; };

}  // namespace

class ImageElements final : public GridElements<2> {
 public:
  explicit ImageElements(const ImageCells& cells)
      : GridElements(cells, cells.image_, cells.image_.grid(), cells.image_.stretches()),
        image_(cells.image_),
        diagram_(cells.diagram_),
        balls_(cells.balls_) {}

  // Calls visit(pixel, part of the integral of a function of the place) for the cell k.
  template <class Function, class Visit>
  void integrate(PatchIntegrator& integrator, int k, Function function, Visit visit) const {
    const double scale = 1 / image_.pixel_sum();
    integrator.integrate(
        k, [&](Vec2 u) { return function(image_.from_grid(u)); }, all_rows,
        [&](int row, int column, const auto& sums) {
          for (int c = 0; c < 4; ++c) visit(image_.pixel_at(column, row, c), scale * sums[c]);
        });
  }

  SparseMoments<2> on_cells(ThreadPool& pool) const override {
    SparseMoments<2> made(diagram_.size(), {1 / image_.per_pixel().x, 0});
    pool.for_ranges(diagram_.size(), run_length(image_, diagram_), [&](int begin, int end) {
      PatchIntegrator integrator(image_, diagram_, balls_, pool);
      for (int k = begin; k < end; made.compress(k++))
        integrate(
            integrator, k, [](Vec2 x) { return Moments<2>{1, x}; },
            [&](int pixel, const Moments<2>& part) { made.add(k, pixel, part); });
    });
    return made;
  }

  std::vector<FacetElements<2>> on_facets(ThreadPool& pool) const override {
    Buffer<Vec2> vertices;
    diagram_.find_vertices(vertices, pool);
    const int grain = run_length(image_, diagram_);
    std::vector<FacetElements<2>> blocks(block_count(diagram_.size(), grain));
    pool.for_ranges(diagram_.size(), grain, [&](int begin, int end) {
      FacetElements<2>& block = blocks[begin / grain];
      for (int i = begin; i < end; ++i) {
        int last = no_side, row = 0;
        trace(vertices, i, [&](int edge, int pixel, Vec2 x, double measure) {
          if (std::exchange(last, edge) != edge)
            row = edge == on_arc ? block.add({i, diagram_.size(), {}})
                                 : block.add({i, diagram_.target(edge), diagram_.offset(edge)});
          block.moments.add(row, pixel, measure * Moments<2>{1, x});
        });
      }
      for (int row = 0; row < block.moments.size(); ++row) block.moments.compress(row);
    });
    return blocks;
  }

 private:
  static constexpr int on_arc = -1, no_side = -2;

  void for_squares(const std::function<void(int, const Square<2>&)>& visit,
                   ThreadPool& pool) const override {
    PatchIntegrator integrator(image_, diagram_, balls_, pool);
    for (int k = 0; k < diagram_.size(); ++k) integrate(integrator, k, Square<2>::of, visit);
  }

  void for_boundaries(const std::function<void(int, Vec2, double)>& visit,
                      ThreadPool& pool) const override {
    if (!balls_) return;
    Buffer<Vec2> vertices;
    diagram_.find_vertices(vertices, pool);
    for (int i = 0; i < diagram_.size(); ++i)
      trace(vertices, i, [&](int edge, int pixel, Vec2 x, double measure) {
        if (edge == on_arc) visit(i, x, measure * image_.grid().value(pixel));
      });
  }

  // Calls visit(edge, pixel, place, measure) for quadrature points on the facets that cell i stands
  // for, and on its arcs.
  template <class Visit>
  void trace(const Buffer<Vec2>& vertices, int i, Visit visit) const {
    TracedCell cell(diagram_, vertices, i);
    const Site2& site = diagram_.site(i);
    const double density = image_.per_pixel().x * image_.per_pixel().y / image_.pixel_sum();
    const auto add = [&](int edge, int column, int row, Vec2 x, double measure) {
      if (!image_.axis(0).has_patch(column) || !image_.axis(1).has_patch(row)) return;
      const auto hats = hats_at(image_.to_grid(x) - Vec2{1.0 * column, 1.0 * row});
      for (int c = 0; c < 4; ++c)
        visit(edge, image_.pixel_at(column, row, c), x, density * measure * hats[c]);
    };
    const auto chord = [&](int k, Vec2 from, Vec2 to) {
      const int edge = cell.spokes[k];
      if (!stands_for_facet(diagram_, edge)) return;
      cut_chord(image_, image_.to_grid({}), true, from, to,
                [&](int column, int row, Vec2 a, Vec2 b) {
                  const double measure = jacobian_scale(diagram_, edge) * norm(b - a);
                  for (const auto [at, weight] : gauss_2)
                    add(edge, column, row, a + at * (b - a), weight * measure);
                });
    };
    const auto arc = [&](int column, int row, Vec2 a, Vec2 b) {
      for_arc_points(a, b, [&](Vec2 p, double angle) {
        add(on_arc, column, row, site.position + p, angle / 2);
      });
    };
    const int size = count(cell.polygon);
    if (!balls_) {
      for (int k = 0; k < size; ++k) chord(k, cell.polygon[k], cell.polygon[(k + 1) % size]);
      return;
    }
    for (Vec2& corner : cell.polygon) corner -= site.position;
    for_outline(
        cell.polygon.data(), size, site.weight.high,
        [&](int k, Vec2 a, Vec2 b) { chord(k, site.position + a, site.position + b); },
        [&](Vec2 a, Vec2 b) {
          cut_arc(image_, image_.to_grid(site.position), true, site.weight.high, a, b, arc);
        });
  }

  const Image& image_;
  const PowerDiagram& diagram_;
  const bool balls_;
};

std::unique_ptr<Elements<2>> ImageCells::elements() const {
  return std::make_unique<ImageElements>(*this);
}

void ImageCells::differentiate(const Potential<2>& phi, Parts parts, double* gradient,
                               ThreadPool& pool) const {
  const ImageElements pixels(*this);
  if (parts.places) pixels.differentiate(phi, gradient, pool);
  if (!parts.values) return;
  std::fill_n(gradient, image_.grid().pixels(), phi.everywhere / image_.pixel_sum());
  const double area = square(image_.frame.unit);
  PatchIntegrator integrator(image_, diagram_, balls_, pool);
  for (int k = 0; k < diagram_.size(); ++k) {
    const auto potential = [&, point = phi.points[k], level = phi.levels[k]](Vec2 x) {
      return area * norm2(x - point) - level;
    };
    pixels.integrate(integrator, k, potential,
                     [&](int pixel, double part) { gradient[pixel] += part; });
  }
}

}  // namespace sdot
