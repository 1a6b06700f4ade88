#include "targets/curved/panels.h"

#include "targets/curved/arcs.h"

namespace sdot {
namespace {

// Smaller panels cull more sites, but cut each cell into more pieces.
constexpr double cells_per_panel = 3, samples_per_cell = 32;
constexpr int deepest = 60;
// Cuts are off the middle, so that they follow no line of symmetry.
constexpr double cut_share = 0.5 + 0.01 * golden_share;

void add_panels(const Surface& surface, const Sheet& sheet, Polygon polygon, double most_mass,
                int depth, std::vector<Panel>& panels) {
  if (count(polygon) < 3) return;
  double mass = 0, area = 0;
  Vec2 low = polygon[0], high = low;
  for (int k = 0; k < count(polygon); ++k) {
    const CurvedArc side{polygon[k], polygon[(k + 1) % count(polygon)]};
    mass += ArcSums(surface, sheet, side).mass, area += side.area();
    for (int axis : {0, 1}) {
      low[axis] = std::min(low[axis], polygon[k][axis]);
      high[axis] = std::max(high[axis], polygon[k][axis]);
    }
  }
  const Vec2 size = high - low;
  // A panel without mass is still crossed by cells, in proportion to its length.
  if ((mass <= most_mass && square(max_norm(size)) <= 4 * most_mass) || depth == deepest)
    return panels.push_back({sheet.index, std::move(polygon), mass, area});
  const Vec2 normal = size.x >= size.y ? Vec2{1, 0} : Vec2{0, 1};
  for (const double sign : {1, -1}) {
    Polygon half;
    clip(polygon, sign * normal, sign * dot(normal, low + cut_share * size), half);
    add_panels(surface, sheet, std::move(half), most_mass, depth + 1, panels);
  }
}

// Systematic samples of the density, from four times as many places of an even sequence.
void add_samples(const Surface& surface, const Sheet& sheet, const Polygon& polygon, int wanted,
                 std::vector<Vec3>& samples) {
  if (wanted == 1) return samples.push_back(sheet.place(mean_of(polygon)));
  Values areas{0};
  for (int k = 2; k < count(polygon); ++k)
    areas.push_back(areas.back() + cross(polygon[k - 1] - polygon[0], polygon[k] - polygon[0]));
  std::vector<std::pair<Vec2, double>> places;
  double total = 0;
  for (int k = 0, corner = 2; k < 4 * wanted; ++k) {
    const double area = areas.back() * (k + 0.5) / (4 * wanted);
    while (corner + 1 < count(polygon) && areas[corner - 1] < area) ++corner;
    const double along =
        (area - areas[corner - 2]) / (areas[corner - 1] - areas[corner - 2] + tiny);
    const Vec2 rim = polygon[corner - 1] + along * (polygon[corner] - polygon[corner - 1]);
    const Vec2 x =
        polygon[0] + std::sqrt(std::fmod((k + 0.5) * golden_share, 1)) * (rim - polygon[0]);
    const Vec2 u = sheet.to_grid(x);
    const auto [column, row] = sheet.patch_at(u);
    total +=
        std::max(surface.patch(sheet, column, row).density(u - Vec2{1.0 * column, 1.0 * row}), 0.0);
    places.push_back({x, total});
  }
  for (int k = 0, at = 0; k < wanted && total > 0; ++k) {
    // A random place in each stratum, since every fourth term of the sequence would be uneven.
    const double goal = total * (k + std::fmod((k + 1) * std::sqrt(2.0), 1)) / wanted;
    while (at + 1 < count(places) && places[at].second < goal) ++at;
    samples.push_back(sheet.place(places[at].first));
  }
}

}  // namespace

PanelTree::PanelTree(std::unique_ptr<Surface> of, int fit_for, ThreadPool& pool)
    : surface(std::move(of)), cells(fit_for) {
  std::vector<Panel> cut;
  for (int k = 0; k < surface->sheets(); ++k) {
    pool.check_sometimes(k);
    const Sheet sheet = surface->sheet(k);
    add_panels(*surface, sheet, surface->outline(sheet), cells_per_panel / cells, 0, cut);
  }
  std::vector<Vec3> centres(cut.size());
  pool.for_each(count(cut), [&](int k) {
    centres[k] = surface->sheet(cut[k].sheet).place(mean_of(cut[k].polygon));
  });
  for (const int k : kd_order(centres, pool)) panels.push_back(std::move(cut[k]));

  std::vector<Vec3> corners, normals;
  std::vector<int> starts{0};
  for (Panel& panel : panels) {
    const Sheet sheet = surface->sheet(panel.sheet);
    panel.first_sample = count(samples);
    if (panel.mass > 4 * epsilon)
      add_samples(*surface, sheet, panel.polygon, 1 + int(samples_per_cell * cells * panel.mass),
                  samples);
    panel.samples = count(samples) - panel.first_sample;
    for (const Vec2 corner : panel.polygon) corners.push_back(sheet.place(corner));
    starts.push_back(count(corners)), normals.push_back(panel.area * sheet.axes[2]);
    area += panel.area;
  }
  nodes = kd_nodes<PanelNode>(count(panels), kd_split_above(1));
  leaves.resize(panels.size());
  const auto fit = [&](int index) {
    PanelNode& node = nodes[index];
    if (!node.children) leaves[node.begin] = index;
    const int first = starts[node.begin], last = starts[node.end];
    for (int k = node.begin; k < node.end; ++k) {
      node.normal += std::copysign(1.0, dot(node.normal, normals[k])) * normals[k];
      node.mass += panels[k].mass;
    }
    node.normal = node.normal / (norm(node.normal) + tiny);
    for (int k = first; k < last; ++k) node.centre += corners[k] / (last - first);
    for (int k = first; k < last; ++k) {
      node.radius = std::max(node.radius, norm2(corners[k] - node.centre));
      node.thickness =
          std::max(node.thickness, std::abs(dot(node.normal, corners[k] - node.centre)));
    }
    node.radius = std::sqrt(node.radius) + 4 * epsilon, node.thickness += 4 * epsilon;
  };
  pool.for_each(count(nodes), fit, 64);
}

// If F is concave, the first bound holds. If it is convex, the cost bends most along the radius.
CostCuller::CostCuller(const Cost& cost, const PanelNode& node, const Site3& owner)
    : cost_(cost),
      node_(node),
      owner_(owner),
      own_(cost, node.centre - owner.position),
      distance_(std::sqrt(own_.s)) {
  const double radius = node.radius, tangent = 2 * own_.jet.slope * distance_ * radius;
  const double outwards = cost.at(square(distance_ + radius)).value - own_.jet.value;
  bend_ = std::min(own_.jet.slope * radius * radius, outwards + tangent);
  if (cost.curvature(own_.s, own_.jet) > 0)
    bend_ = std::max(outwards - tangent,
                     cost.at(square(distance_ - radius) + tiny).value - own_.jet.value + tangent) +
            8 * epsilon * own_.jet.value;
}

// The site's cost is convex, and so lies above its tangent. For two sites close together the bends
// nearly cancel, and what is left of them is bounded by the third derivative.
bool CostCuller::may_win(const Site3& site, const CostGap& gap) const {
  const double across = dot(gap.gradient, node_.normal);
  const double lag = lag_of(site, gap) - 8 * epsilon * std::abs(gap.value) -
                     norm(gap.gradient - across * node_.normal) * node_.radius -
                     std::abs(across) * node_.thickness;
  if (lag <= 0 || lag > bend_) return lag <= 0;
  const double apart = norm(site.position - owner_.position);
  const double nearest = (distance_ + std::sqrt(gap.s) - apart) / 2 - node_.radius;
  if (nearest <= tiny) return true;
  const double farthest = std::max(distance_, std::sqrt(gap.s)) + node_.radius;
  return lag <= apart * cost_.third_derivative(nearest, farthest) * square(node_.radius) / 2;
}

}  // namespace sdot
