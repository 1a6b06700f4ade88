// The warm start for one item of a data set. It is the item's last sites in single precision, so
// that many thousands can be kept, and it holds nothing of the target. To start from it, those
// sites are laid on the present target, and their cells serve as the earlier solution. If the
// target is the same and the facets were kept too, that diagram is spared.
#include <cstring>

#include "linear/eigen.h"
#include "solve/perturbation.h"
#include "solve/problem.h"

namespace sdot {
namespace {

// If the earlier sites need more, the target has changed too much.
constexpr Budget stored_budget{0.2};
// A target with the same box is taken to stand as it did, unless the cloud has turned by more than
// the angle of this cosine. Then it was mirrored, or turned by a right angle.
constexpr double least_cosine = 0.8;

// Lengths are stored in units of the target's root-mean-square radius, which no rotation changes.
template <int D>
double radius_of(const Target<D>& target) {
  return target.frame.box.wraps() ? 1 : std::sqrt(target.second_moment);
}

// The sites are this, and then a `StoredSite` for each point.
struct Header {
  std::uint8_t dimension, kind;
  float box[3];
  CutShort cut_short;

  template <int D>
  static Header of(const Target<D>& target, const Terms& terms, CutShort cut_short = {}) {
    Header header{D, std::uint8_t(terms.constraint->kind()), {}, cut_short};
    for (int k = 0; k < D; ++k) header.box[k] = float(target.frame.box.low[k] / radius_of(target));
    return header;
  }
  bool has_box_of(const Header& other) const {
    constexpr double rounding = 1e-5;
    return std::equal(box, box + 3, other.box,
                      [](float a, float b) { return std::abs(a - b) < rounding; });
  }
};

template <int D>
struct StoredSite {
  float position[D];
  float weight = std::numeric_limits<float>::quiet_NaN();  // for a point without a site
};

// The facets are a float for each point, which is the mass of its cell, and then these.
template <int D>
struct StoredFacet {
  static constexpr int most = std::numeric_limits<std::uint16_t>::max();

  std::uint16_t i, j;         // points; j is their number on the boundary of a ball
  std::uint16_t coupling;     // the upper half of a float
  std::uint16_t centroid[D];  // from zero to `most` across the box
};

template <class Item>
void write(const Item& item, std::string& bytes, std::size_t offset, int k) {
  std::memcpy(&bytes[offset + k * sizeof item], &item, sizeof item);
}

template <class Item>
Item read(const std::string& bytes, std::size_t offset, int k) {
  Item item;
  std::memcpy(static_cast<void*>(&item), &bytes[offset + k * sizeof item], sizeof item);
  return item;
}

template <int D>
std::string store_facets(const Box<D>& box, const Cloud<D>& cloud, const Integrals<D>& integrals,
                         int points) {
  using Stored = StoredFacet<D>;
  if (box.wraps() || points > Stored::most) return {};
  const std::size_t offset = points * sizeof(float);
  std::string bytes(offset + integrals.facets.size() * sizeof(Stored), 0);
  for (int k = 0; k < cloud.size(); ++k)
    write(float(integrals.cells[k].mass), bytes, 0, cloud.sources[k]);
  const auto point_of = [&](int k) {
    return std::uint16_t(k < cloud.size() ? cloud.sources[k] : points);
  };
  Vec<D> steps;
  for (int k = 0; k < D; ++k) steps[k] = Stored::most / std::max(box.size[k], tiny);
  int kept = 0;
  for (const Facet<D>& facet : integrals.facets) {
    const float coupling = float(coupling_of(facet));
    std::uint32_t bits;
    std::memcpy(&bits, &coupling, sizeof bits);
    Stored stored{point_of(facet.i), point_of(facet.j), std::uint16_t(bits >> 16), {}};
    for (int k = 0; k < D; ++k)
      stored.centroid[k] = std::uint16_t(
          std::clamp<double>((facet.centroid - box.low)[k] * steps[k] + 0.5, 0, Stored::most));
    write(stored, bytes, offset, kept);
    kept += coupling > 0;
  }
  bytes.resize(offset + kept * sizeof(Stored));
  return bytes;
}

// Returns nothing if a point that had a facet has no site now.
template <int D>
std::optional<Solved<D>> restore_facets(const std::string& bytes, const Box<D>& box,
                                        const Cloud<D>& cloud, int points) {
  using Stored = StoredFacet<D>;
  Integrals<D> integrals;
  integrals.cells.resize(cloud.size());
  std::vector<int> site_of(points + 1, -1);
  site_of[points] = cloud.size();
  for (int k = 0; k < cloud.size(); ++k)
    site_of[cloud.sources[k]] = k,
    integrals.cells[k].mass = read<float>(bytes, 0, cloud.sources[k]);
  const std::size_t offset = points * sizeof(float);
  integrals.facets.resize((bytes.size() - offset) / sizeof(Stored));
  const Vec<D> step = box.size / Stored::most;
  for (int k = 0; k < count(integrals.facets); ++k) {
    const auto stored = read<Stored>(bytes, offset, k);
    const std::uint32_t bits = std::uint32_t(stored.coupling) << 16;
    float coupling;
    std::memcpy(&coupling, &bits, sizeof bits);
    Facet<D>& facet =
        integrals.facets[k] = {site_of[stored.i], site_of[stored.j], {}, box.low, coupling, 0};
    for (int axis = 0; axis < D; ++axis) facet.centroid[axis] += stored.centroid[axis] * step[axis];
    if (facet.i < 0 || facet.j < 0) return {};
  }
  return Solved<D>{nullptr, std::move(integrals)};
}

// The orthogonal map that takes the earlier positions closest to the sites (Schönemann 1966).
template <int D>
std::array<Vec3, 3> best_turn(const std::vector<Site<D>>& earlier,
                              const std::vector<Site<D>>& sites) {
  Vec<D> mean;
  for (const Site<D>& site : earlier) mean += site.position / count(earlier);
  std::array<Vec3, 3> covariance{};
  for (int i = 0; i < count(sites); ++i)
    for (int row = 0; row < D; ++row)
      for (int k = 0; k < D; ++k)
        covariance[row][k] += sites[i].position[row] * (earlier[i].position - mean)[k];
  return nearest_orthogonal(covariance);
}

template <int D>
Vec<D> turned(const std::array<Vec3, 3>& rows, Vec<D> x) {
  Vec<D> image;
  for (int row = 0; row < D; ++row)
    for (int k = 0; k < D; ++k) image[row] += rows[row][k] * x[k];
  return image;
}

// The cells that the earlier sites have on the present target. Empty ones are revived.
template <int D>
std::optional<Solved<D>> lay_on_target(const Problem<D>& problem, Cloud<D>& earlier,
                                       Budget budget) {
  const auto& [target, cloud, options, report, pool, excess] = problem;
  // Rounding has undone the perturbations.
  std::vector<Vec<D>> positions;
  for (const Site<D>& site : earlier.sites) positions.push_back(site.position);
  separate_piles(positions, Values(cloud.size(), resolution * cloud.reach), target.frame.box, pool);
  earlier.reach = 0;
  for (int i = 0; i < cloud.size(); ++i) {
    if (cloud.is_perturbed) positions[i] += cloud.perturbations[i];
    earlier.sites[i].position = target.frame.box.snap(positions[i]);
    earlier.reach = std::max(earlier.reach, max_norm(positions[i]));
  }
  Effort no_steps = problem.effort(0);
  no_steps.start_budget = budget;
  Cells<D> cells = target.moved_cells(nullptr, {}, earlier.sites, earlier, pool);
  auto solved = Problem<D>{target, earlier, options, report, pool}.correct(
      std::move(cells), cloud.masses, {infinity, true}, no_steps);
  if (solved) std::copy_n(solved->cells->sites(), cloud.size(), earlier.sites.begin());
  return solved;
}

}  // namespace

template <int D>
StoredStart store_start(const Target<D>& target, const Cloud<D>& cloud,
                        const Integrals<D>& integrals, int points, CutShort cut_short) {
  std::string bytes(sizeof(Header) + points * sizeof(StoredSite<D>), 0);
  write(Header::of(target, cloud, cut_short), bytes, 0, 0);
  for (int i = 0; i < points && cloud.size() < points; ++i)
    write(StoredSite<D>{}, bytes, sizeof(Header), i);
  const double radius = radius_of(target);
  const Weight ground = cloud.constraint->free_part(cloud.sites[cloud.size() / 2].weight);
  for (int i = 0; i < cloud.size(); ++i) {
    StoredSite<D> site{{}, float((cloud.sites[i].weight - ground) / square(radius))};
    for (int k = 0; k < D; ++k) site.position[k] = float(cloud.sites[i].position[k] / radius);
    write(site, bytes, sizeof(Header), cloud.sources[i]);
  }
  return {std::move(bytes), store_facets(target.frame.box, cloud, integrals, points)};
}

template <int D>
std::optional<Solved<D>> Problem<D>::solve_stored(const StoredStart& stored, int points) const {
  if (stored.sites.size() != sizeof(Header) + points * sizeof(StoredSite<D>)) return {};
  const Header then = read<Header>(stored.sites, 0, 0), now = Header::of(target, cloud);
  if (then.dimension != D || then.kind != now.kind) return {};

  const Box<D>& box = target.frame.box;
  const double radius = radius_of(target);
  Cloud<D> earlier = cloud;
  for (int i = 0; i < cloud.size(); ++i) {
    const auto site = read<StoredSite<D>>(stored.sites, sizeof(Header), cloud.sources[i]);
    for (int k = 0; k < D; ++k) earlier.sites[i].position[k] = radius * site.position[k];
    earlier.sites[i].weight = {square(radius) * site.weight, 0};
    if (!std::isfinite(norm2(earlier.sites[i].position) + site.weight)) return {};
  }

  // Augmentation may have turned the target together with the cloud.
  bool has_changed = !now.has_box_of(then);
  if (!box.wraps()) {
    const std::array<Vec3, 3> turn = best_turn(earlier.sites, cloud.sites);
    for (int k = 0; k < target.dimension; ++k) has_changed |= turn[k][k] < least_cosine;
    for (int i = 0; i < cloud.size() && has_changed; ++i)
      earlier.sites[i].position = turned(turn, earlier.sites[i].position);
  }
  // Sites that follow each other in the k-d tree stand in for the facets, which may not be known.
  const auto step = [](const Cloud<D>& of, int i) {
    return of.sites[i].position - of.sites[i - 1].position;
  };
  int reversed = 0;
  for (int i = 1; i < cloud.size(); ++i) reversed += dot(step(earlier, i), step(cloud, i)) < 0;
  if (reversed > max_reversed_share * cloud.size() || has_deformed(earlier, up_to(cloud.size())))
    return {};

  std::optional<Solved<D>> before;
  if (!has_changed && !box.wraps() && !stored.facets.empty())
    before = restore_facets(stored.facets, box, cloud, points);
  const Budget budget = then.cut_short.steps ? ample_budget : stored_budget;
  if (!before && !(before = lay_on_target(*this, earlier, budget))) return {};
  // The prediction also corrects the masses, unless they are too far off for an undamped step.
  for (int i = 0; i < cloud.size() && !then.cut_short.steps; ++i)
    earlier.masses[i] = before->integrals.cells[i].mass;
  return solve_warm(earlier, *before, then.cut_short);
}

template StoredStart store_start(const Target<2>&, const Cloud<2>&, const Integrals<2>&, int,
                                 CutShort);
template StoredStart store_start(const Target<3>&, const Cloud<3>&, const Integrals<3>&, int,
                                 CutShort);
template std::optional<Solved<2>> Problem<2>::solve_stored(const StoredStart&, int) const;
template std::optional<Solved<3>> Problem<3>::solve_stored(const StoredStart&, int) const;

}  // namespace sdot
