// The masses of cells on an image. Flips bring the triangulation up to date, and only the cells
// that have changed are integrated again.
#include <utility>

#include "diagrams/flips.h"
#include "targets/image/cells.h"
#include "targets/image/discs.h"
#include "targets/image/outlines.h"

namespace sdot {

constexpr double least_area = epsilon / 2;  // less would be all rounding

class ImageMassMap final : public MassMap {
 public:
  ImageMassMap(ImageCells& cells, ThreadPool& pool) : cells_(cells), pool_(pool) {
    masses = rounding = sizes = Values(size_);
    boundaries.resize(cells.balls_ ? size_ : 0);
  }

  void set_weights(const std::vector<Weight>& weights) override {
    pool_.for_each(size_, [&](int i) { diagram_.set_weight(i, weights[i]); }, 4 * block_size);
    check_all();
  }

  void raise(int i, Weight weight) override {
    diagram_.set_weight(i, weight);
    changed_[i] = 1;
    diagram_.for_spokes(i, [&](int edge) {
      if (!diagram_.is_ghost(diagram_.target(edge))) changed_[diagram_.target(edge)] = 1;
      suspect_edges_.insert(suspect_edges_.end(), {edge, next(edge)});
    });
  }

  std::vector<int> rebuild() override {
    const auto hidden = flip_edges(diagram_, std::exchange(suspect_edges_, {}), changed_, pool_);
    if (hidden.empty() || !diagram_.is_ghost(hidden.back())) return hidden;
    check_all();  // which makes the ghosts as heavy as any site, so that none is hidden
    return flip_edges(diagram_, std::exchange(suspect_edges_, {}), changed_, pool_);
  }

  void measure() override {
    SDOT_ASSERT(irregular_edges(diagram_, pool_).empty());
    std::vector<int> cells(size_);
    int stale = 0;
    for (int i = 0; i < size_; ++i) cells[stale] = i, stale += changed_[i];
    // One at a time, a vertex is found thrice and without SIMD, which is worth it for a few.
    if (8 * stale >= size_) diagram_.find_vertices(vertices_, pool_);
    for (int k = 0; k < stale && 8 * stale < size_; ++k)
      diagram_.for_spokes(cells[k],
                          [&](int edge) { vertices_[edge / 3] = diagram_.vertex(edge / 3); });
    pool_.for_ranges(stale, run_length(image_, diagram_), [&](int begin, int end) {
      cells_.balls_ ? measure_in_discs(&cells[begin], end - begin)
                    : measure_polygons(&cells[begin], end - begin);
    });
    changed_.assign(size_, 0);
  }

  void jacobian(Jacobian& jacobian) override {
    Laplacian& matrix = jacobian.matrix;
    matrix.starts.assign(size_ + 1, 0);
    std::partial_sum(degrees_.begin(), degrees_.end(), matrix.starts.begin() + 1);
    const int size = matrix.starts.back();
    matrix.neighbours.resize(size), matrix.weights.resize(size), jacobian.uniform.resize(size);
    const auto fill = [&](int edge) {
      const int i = diagram_.origin(edge), j = diagram_.target(edge);
      if (i >= size_ || !are_neighbours(i, j)) return;
      // Both half-edges read the same entry, so that the matrix is symmetric to the last bit.
      const Entry& entry = entries_[std::min(edge, diagram_.twin(edge))];
      const int k = matrix.starts[i] + entries_[edge].column;
      matrix.neighbours[k] = j, matrix.weights[k] = entry.weight,
      jacobian.uniform[k] = entry.uniform;
    };
    pool_.for_each(diagram_.half_edges(), fill, 6 * block_size);
  }

  std::unique_ptr<TrialCell> trial_cell() override { return cells_.trial_cell(); }

 private:
  struct Entry {
    float weight, uniform;
    int column = 0;  // in the row of its origin
  };

  bool are_neighbours(int i, int j) const { return (j != i) & (j < size_); }

  void check_all() {
    diagram_.level_ghosts();
    changed_.assign(size_, 1);
    suspect_edges_ = irregular_edges(diagram_, pool_);
  }

  Entry entry_of(int edge, const SegmentMass& along) const {
    const double scale = jacobian_scale(diagram_, edge);
    return {float(scale * along.line_mass), float(scale * along.length)};
  }

  void measure_polygons(const int* cells, int size) {
    const int first = cells[0], last = cells[size - 1];
    Outlines outlines(
        image_, diagram_, vertices_, size, [&](int k) { return cells[k]; },
        [&](int j) { return (j >= first) & changed_[std::min(j, last)]; }, scratch_);
    struct Term {
      double flux, area, rounding;
      Entry entry;
    };
    Buffer<Term> terms(outlines.segments.size());
    outlines.segments.for_masses([&](int k, const SegmentMass& along) {
      terms[k] = {along.flux, along.area, rounding_of(diagram_, along.flux, along.line_mass),
                  entry_of(outlines.edges[k], along)};
    });
    for (int k = 0; k < size; ++k) {
      double mass = 0, area = 0, error = 0;
      int degree = 0;
      for (auto side = outlines.begin(k), end = outlines.end(k); side != end; ++side) {
        const Term& term = terms[side->segment];
        mass += side->sign * term.flux, area += side->sign * term.area, error += term.rounding;
        entries_[side->edge] = {term.entry.weight, term.entry.uniform, degree};
        degree += are_neighbours(cells[k], side->neighbour);
      }
      masses[cells[k]] = mass, rounding[cells[k]] = error, degrees_[cells[k]] = degree;
      sizes[cells[k]] = std::max(area, least_area);
    }
  }

  // Each cell goes round its own outline, so that chords and arcs meet.
  void measure_in_discs(const int* cells, int size) {
    DiscIntegrator discs(image_);
    for (int c = 0; c < size; ++c) {
      const int i = cells[c];
      const auto [polygon, spokes] = TracedCell(diagram_, vertices_, i);
      const DiscMass found = discs.measure(polygon, diagram_.site(i));
      masses[i] = found.mass, sizes[i] = std::max(found.area, least_area);
      rounding[i] = found.rounding, boundaries[i] = found.boundary;
      degrees_[i] = 0;
      for (int k = 0; k < count(spokes); ++k) {
        entries_[spokes[k]] = entry_of(spokes[k], discs.side_masses[k]);
        entries_[spokes[k]].column = degrees_[i];
        degrees_[i] += are_neighbours(i, diagram_.target(spokes[k]));
      }
    }
  }

  ImageCells& cells_;
  ThreadPool& pool_;
  const Image& image_ = cells_.image_;
  PowerDiagram& diagram_ = cells_.diagram_;
  const int size_ = diagram_.size();
  Flags changed_;  // the cells to integrate again
  std::vector<int> suspect_edges_;
  Buffer<Vec2> vertices_;
  Buffer<int> scratch_ = Buffer<int>(diagram_.half_edges());
  Buffer<Entry> entries_ = Buffer<Entry>(diagram_.half_edges());  // of the Jacobian
  std::vector<int> degrees_ = std::vector<int>(size_);
};

std::unique_ptr<MassMap> ImageCells::mass_map(ThreadPool& pool) {
  return std::make_unique<ImageMassMap>(*this, pool);
}

}  // namespace sdot
