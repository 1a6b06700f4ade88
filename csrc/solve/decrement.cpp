#include "solve/decrement.h"

#include "base/order.h"
#include "solve/active_set.h"

namespace sdot {
namespace {

constexpr double accuracy = 0.05;  // of the linear solve, relative; the gap errs by its square
// With trimming, a cell may have no facet at all. This keeps the graph connected.
constexpr double least_coupling = 1e-6;
// A direct way is as open as a facet that passes this share of the typical error at the same price.
// Any flow gives an estimate from above, and this one comes close whether or not there are gaps.
constexpr double direct_share = 0.05;
// A flow leaps if its squared length is this many times the median one.
constexpr double leap = 16;
constexpr int median_samples = 256;

// A way for mass to go between two cells.
template <int D>
struct Link : GraphEdge {
  double jacobian;
  Vec<D> centroid, offset;  // as for a `Facet`
  Vec2 prices;              // of each unit that goes directly from i to j, and from j to i
};

// The facet takes as much of a flow as it passes more cheaply than the direct way.
double cost_of(double flow, double jacobian, double price) {
  const double most = jacobian * price;
  return flow < most ? square(flow) / (2 * jacobian) : price * (flow - most / 2);
}

// The cells as a graph, with the Newton step on it.
template <int D>
struct Network {
  Network(const Target<D>& onto, const Cloud<D>& cloud, const Solved<D>& solved, ThreadPool& pool)
      : target(onto), sites(solved.cells->sites()), size(cloud.size()) {
    const Trim trim = cloud.trim;
    const Weight bound = upper_bound_of(weights_of(sites, size), trim);
    Values depths(size), boundaries(trim.target ? size : 0);
    uncovered += 1 - trim.target;
    for (int i = 0; i < size; ++i) {
      const Moments<D>& cell = solved.integrals.cells[i];
      due[i] = trim.capacity() * cloud.masses[i], held[i] = cell.mass, uncovered += -cell.mass;
      depths[i] = bound - sites[i].weight, residual[i] = due[i] - held[i];
      centres[i] = cell.mass > 0 ? cell.first / cell.mass : sites[i].position;
      error += square(depths[i] == 0 ? std::min(residual[i], 0.0) : residual[i]) / due[i];
      if (trim.target)
        boundaries[i] = least_coupling * due[i] / std::max(sites[i].weight.high, tiny);
    }
    error = std::sqrt(error + square(uncovered)) + epsilon;

    links.reserve(solved.integrals.facets.size() + size);
    for (const Facet<D>& facet : solved.integrals.facets) {
      if (facet.j == size)
        boundaries[facet.i] += facet.jacobian;
      else if (facet.i != facet.j)
        link(facet.i, facet.j, facet.jacobian, facet.centroid, facet.offset);
    }
    // Sites that follow each other are close, and connect all pieces of the target.
    for (int i = 1; i < size; ++i)
      link(i - 1, i, 0, {},
           target.frame.box.periods_between(sites[i].position, sites[i - 1].position));

    Multigrid multigrid;
    multigrid.matrix().assign(size, links, [](int, const GraphEdge&) {});
    if (trim.any()) {
      // Damping would take up flow that then costs nothing, above all beside equal points.
      step.solve(multigrid.matrix(), {due, held, depths, boundaries, due, 1 - trim.target}, trim, 0,
                 accuracy * error, pool);
    } else {
      multigrid.coarsen(pool);
      multigrid.solve(residual, due, accuracy * error, step.rises, pool);
    }
  }

  // By how much the power of another site exceeds a cell's own, at its barycenter.
  double price(int from, int to, Vec<D> offset) const {
    if (held[from] == 0) return 1;  // as if across the whole target
    const Site<D>&a = sites[from], b{sites[to].position + offset, sites[to].weight};
    const Vec<D> way = b.position - a.position;
    const double excess =
        target.cost ? gap_at(*target.cost, centres[from], a.position, way) - (b.weight - a.weight)
                    : lift(a, b) - 2 * dot(centres[from] - a.position, way);
    return std::max(excess, epsilon * max_norm(way) + tiny);
  }

  void link(int i, int j, double jacobian, Vec<D> centroid, Vec<D> offset) {
    const Vec2 prices{price(i, j, offset), price(j, i, -1 * offset)};
    const double direct = direct_share * error * std::min(due[i], due[j]);
    links.push_back({{i, j, jacobian + 2 * direct / (prices.x + prices.y)},
                     jacobian,
                     centroid,
                     offset,
                     prices});
  }

  double squared_length(const Link<D>& way) const {
    return norm2(centres[way.i] - centres[way.j] - way.offset);
  }

  const Target<D>& target;
  const Site<D>* const sites;
  const int size;
  Values due = Values(size), held = due, residual = due;
  std::vector<Vec<D>> centres = std::vector<Vec<D>>(size);
  Sum uncovered;
  double error = 0;  // the typical one, relative
  std::vector<Link<D>> links;
  ActiveSetStep step;
};

}  // namespace

template <int D>
Decrement<D>::Decrement(const Target<D>& target, const Cloud<D>& cloud, const Solved<D>& solved,
                        ThreadPool& pool)
    : cells(cloud.size()) {
  const Network<D> network(target, cloud, solved, pool);
  const Values& held = network.held;
  rises = network.step.rises;
  const auto take = [&](int i, double mass, Vec<D> place) {
    cells[i] += {mass, mass * (place - network.centres[i])};
  };
  Values lengths{0};
  for (int k = 0; k < count(network.links); k += 1 + count(network.links) / median_samples)
    lengths.push_back(network.squared_length(network.links[k]));
  const double near = leap * quantile(lengths, 0.5);

  // The slope of the dual objective along the step, less what the flows account for. The rest comes
  // from sites that reach the upper bound of partial transport.
  double rest = network.step.rise * network.uncovered;
  for (int i = 0; i < cloud.size(); ++i)
    rest += (rises[i] - network.step.rise) * network.residual[i];
  for (const Link<D>& way : network.links) {
    const double rise = rises[way.j] - rises[way.i], flow = way.weight * rise;  // from i to j
    const int giver = flow > 0 ? way.i : way.j;
    const double amount = std::abs(flow);
    // More than the cell holds would have to come from further off.
    const double price = way.prices[flow <= 0] * std::max(1.0, amount / (held[giver] + tiny));
    gap += held[giver] > 0 ? cost_of(amount, way.jacobian, price) : flow * rise / 2;
    leaps += amount * std::max(network.squared_length(way) - near, 0.0);
    rest -= flow * rise;
    const Vec<D> centre = network.centres[giver] + (giver == way.j) * way.offset;
    const Vec<D> place = centre + way.jacobian / way.weight * (way.centroid - centre);
    take(way.i, -flow, place), take(way.j, flow, place - way.offset);
  }
  for (const Facet<D>& facet : solved.integrals.facets) {
    if (facet.j < cloud.size()) continue;
    const double flow = facet.jacobian * rises[facet.i];
    take(facet.i, flow, facet.centroid);
    rest -= flow * rises[facet.i], gap += flow * rises[facet.i] / 2;
    // To give up more than its cell holds, a ball may have to shrink across a gap, down to its
    // site.
    gap += std::max(-flow - held[facet.i], 0.0) * network.sites[facet.i].weight.high;
  }
  gap += std::max(rest, 0.0);
  for (int i = 0; i < cloud.size(); ++i) {
    const bool is_active = cloud.trim.points && network.step.active[i];
    cells[i].mass =
        is_active ? std::clamp(held[i] + cells[i].mass, 0.0, network.due[i]) : network.due[i];
  }
}

template struct Decrement<2>;
template struct Decrement<3>;

}  // namespace sdot
