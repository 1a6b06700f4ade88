#include "solve/decrement.h"

#include "base/order.h"

namespace sdot {
namespace {

constexpr double accuracy = 0.05;  // of the linear solve, relative; the gap errs by its square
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
  Network(const Box<D>& of, const Cloud<D>& cloud, const Solved<D>& solved, ThreadPool& pool)
      : box(of),
        facets(solved.integrals.facets),
        cost(*cloud.cell_cost),
        sites(solved.cells->sites()),
        size(cloud.size()) {
    const std::vector<Weight> weights = weights_of(sites, size);
    const Weight bound = cloud.constraint->bound_of(weights);
    uncovered += 1 - cloud.constraint->trim.target;
    for (int i = 0; i < size; ++i) {
      const Moments<D>& cell = solved.integrals.cells[i];
      due[i] = cloud.due(i), held[i] = cell.mass, uncovered += -cell.mass;
      centres[i] = cell.mass > 0 ? cell.first / cell.mass : sites[i].position;
      levers[i] = lever_at(cost, centres[i], sites[i].position);
      const double lack = due[i] - held[i];
      error += square(weights[i] == bound ? std::min(lack, 0.0) : lack) / due[i];
    }
    error = std::sqrt(error + square(uncovered)) + epsilon;

    Linearisation at{Buffer<GraphEdge>(links()), Values(size), due, held};
    pool.for_each(links(), [&](int k) { at.facets[k] = link(k).value_or(Link<D>{}); });
    for (const Facet<D>& facet : facets)
      if (facet.j == size) at.boundaries[facet.i] += facet.jacobian;
    step = cloud.constraint->newton_step(std::move(at), weights, accuracy * error, pool);
  }

  // There is one for each facet between two cells. And there is one between sites that follow each
  // other, which are close, and connect all pieces of the target. They are too large to keep.
  int links() const { return count(facets) + size - 1; }
  std::optional<Link<D>> link(int k) const {
    if (const int i = k - count(facets); i >= 0)
      return link(i, i + 1, 0, {}, box.periods_between(sites[i + 1].position, sites[i].position));
    const Facet<D>& facet = facets[k];
    if (facet.j == size || facet.i == facet.j) return {};
    return link(facet.i, facet.j, facet.jacobian, facet.centroid, facet.offset);
  }

  // By how much the power of another site exceeds a cell's own, at its barycenter.
  double price(int from, int to, Vec<D> offset) const {
    if (held[from] == 0) return 1;  // as if across the whole target
    const Site<D>&a = sites[from], b{sites[to].position + offset, sites[to].weight};
    const Vec<D> way = b.position - a.position;
    const double excess = gap_at(cost, centres[from], a.position, way) - (b.weight - a.weight);
    return std::max(excess, epsilon * max_norm(way) + tiny);
  }

  Link<D> link(int i, int j, double jacobian, Vec<D> centroid, Vec<D> offset) const {
    const Vec2 prices{price(i, j, offset), price(j, i, -1 * offset)};
    const double direct = direct_share * error * std::min(due[i], due[j]);
    return {
        {i, j, jacobian + 2 * direct / (prices.x + prices.y)}, jacobian, centroid, offset, prices};
  }

  // How a site's lever differs between a place and its barycenter.
  Vec<D> turn(int i, Vec<D> place) const {
    return lever_at(cost, place, sites[i].position) - levers[i];
  }
  double squared_length(const Link<D>& way) const {
    return norm2(turn(way.i, centres[way.j] + way.offset));
  }

  const Box<D>& box;
  const Buffer<Facet<D>>& facets;
  const Cost& cost;
  const Site<D>* const sites;
  const int size;
  Values due = Values(size), held = due;
  std::vector<Vec<D>> centres = std::vector<Vec<D>>(size), levers = centres;
  Sum uncovered;
  double error = 0;  // the typical one, relative
  ActiveSetStep step;
};

}  // namespace

template <int D>
Decrement<D>::Decrement(const Target<D>& target, const Cloud<D>& cloud, const Solved<D>& solved,
                        ThreadPool& pool)
    : cells(cloud.size()) {
  const Network<D> network(target.frame.box, cloud, solved, pool);
  const Values& held = network.held;
  const int links = network.links();
  rises = network.step.rises;
  const auto take = [&](int i, double mass, Vec<D> place) {
    cells[i] += {mass, mass * network.turn(i, place)};
  };
  Values lengths{0};
  for (int k = 0; k < links; k += 1 + links / median_samples)
    if (const auto way = network.link(k)) lengths.push_back(network.squared_length(*way));
  const double near = leap * quantile(lengths, 0.5);

  // The slope of the dual objective along the step, less what the flows account for. The rest comes
  // from sites that reach the upper bound of partial transport.
  double rest = network.step.rise * network.uncovered;
  for (int i = 0; i < cloud.size(); ++i)
    rest += (rises[i] - network.step.rise) * (network.due[i] - held[i]);
  for (int k = 0; k < links; ++k) {
    const auto found = network.link(k);
    if (!found) continue;
    const Link<D>& way = *found;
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
    cells[i].mass = network.step.active[i]
                        ? std::clamp(held[i] + cells[i].mass, 0.0, network.due[i])
                        : network.due[i];
  }
}

template struct Decrement<2>;
template struct Decrement<3>;

}  // namespace sdot
