// The cells of a volume: the way to integrate each, and their shapes.
#include "targets/solid/cells.h"

#include "solve/filled_cells.h"
#include "targets/volume/uniform.h"
#include "targets/volume/volume.h"

namespace sdot {

class Volume::VolumeCells final : public SolidCells, public FilledCells<3> {
 public:
  VolumeCells(const Volume& volume, std::vector<Site3> sites, bool balls)
      : SolidCells(volume, std::move(sites), balls), volume_(volume) {}

  std::vector<std::vector<CellSide<3>>> sides(ThreadPool& pool) const override {
    const Polyhedra& all = diagram();
    const std::array<Vec3, 3> walls = all.wall_normals();
    std::vector<std::vector<CellSide<3>>> found(all.size());
    all.for_cells(pool, [&](int i, const Cell& cell) {
      for (const Cell::Facet& facet : cell.facets) {
        const int label = facet.neighbour;
        const auto first = cell.corners.begin() + facet.first;
        CellSide<3> side{i, CellSide<3>::wall, {}, {}, {first, first + facet.size}};
        if (label < 0) {
          const Vec3 normal = walls[-1 - label];
          side.normal = std::copysign(1 / norm(normal), dot(facet.area, normal)) * normal;
        } else {
          side.other = site_of(label), side.offset = all.copies.shift(label);
          side.normal = all.site(label).position - cell.site.position;
        }
        if (all.has_balls) cut_to_ball(side, cell.ball);
        if (!side.corners.empty()) found[i].push_back(std::move(side));
      }
    });
    return found;
  }

  std::vector<Square<3>> second_moments(const std::vector<Vec3>& centres,
                                        ThreadPool& pool) const override {
    std::vector<Square<3>> found(diagram().size());
    diagram().for_cells(pool, [&](int i, const Cell& cell) {
      found[i] = volume_.second_moment_of(cell, centres[i]);
    });
    return found;
  }

 private:
  static void cut_to_ball(CellSide<3>& side, const Ball& ball) {
    const Section section(ball, side.normal / norm(side.normal), side.corners[0]);
    Polygon polygon;
    for (const Vec3 corner : std::exchange(side.corners, {}))
      polygon.push_back(section.flat(corner));
    for (const Vec2 corner : polygon_in_disc(polygon.data(), count(polygon), section.radius2))
      side.corners.push_back(section.place(corner));
  }

  const Volume& volume_;
};

std::unique_ptr<SolidCells> Volume::make_cells(std::vector<Site3> sites, bool balls) const {
  return std::make_unique<VolumeCells>(*this, std::move(sites), balls);
}

Interior Volume::integrate(const Cell& cell, int from, Detail detail, FacetMeans* means,
                           FacetSums* sums) const {
  if (is_constant_)
    if (auto found = integrate_uniform(cell, from, detail, 1 / domain.volume(), means, sums))
      return *found;
  return frame.box.wraps() ? integrate_parts(cell, from, detail, means, sums)
                           : integrate_in_box(cell, from, detail, means, sums);
}

// The columns are those of the box, wherever a part has come from. Two cells with the same frame
// cut their facet alike, and can still share its means.
Interior Volume::integrate_parts(const Cell& cell, int from, Detail detail, FacetMeans* means,
                                 FacetSums* sums) const {
  Interior total;
  std::vector<Vec2> areas(cell.facets.size());  // of each facet's parts, and of those in the ball
  for_parts(cell, frame.box, [&](const Cell& part, Vec3 shift) {
    std::vector<FacetMeans> own_means(part.facets.size());
    std::vector<FacetSums> own_sums(detail == Detail::masses ? 0 : part.facets.size());
    Interior own = integrate_in_box(part, from, detail, own_means.data(), own_sums.data());
    own.boundary.anchor += shift, total.boundary += own.boundary, total.size += own.size;
    total.moments += own.moments.shifted(shift), total.rounding += own.rounding;
    for (int k = 0; k < count(part.facets); ++k) {
      const Cell::Facet& facet = part.facets[k];
      const Moments<3> column = own_means[k].column.shifted(shift);
      if (facet.source < 0) {
        total.moments += dot(facet.area, along) * column;
        total.rounding += 4 * epsilon * std::abs(dot(facet.area, along) * column.mass);
        continue;
      }
      const double area = norm(facet.area), mass = area * own_means[k].share * own_means[k].density;
      areas[facet.source] += area * Vec2{1, own_means[k].share};
      means[facet.source].column += area * column, means[facet.source].density += mass;
      if (own_sums.empty() || !(own_sums[k].weight > 0)) continue;
      own_sums[k].anchor += shift, own_sums[k].scale(mass / own_sums[k].weight);
      sums[facet.source] += own_sums[k];
    }
  });
  for (int f = 0; f < count(areas); ++f) {
    means[f].column = 1 / (areas[f].x + tiny) * means[f].column;
    means[f].density /= areas[f].y + tiny, means[f].share = areas[f].y / (areas[f].x + tiny);
  }
  return total;
}

}  // namespace sdot
