// The last step of every call. Newton's method has already held the mass of each cell, as the final
// integrals have it, against the tolerance. What is left is that no mass was lost or counted twice,
// and that every number is finite.
#include "solve/transport.h"

namespace sdot {
namespace {

// Of the whole. In the soak test, rounding loses less than a thousandth of this.
constexpr double most_lost_mass = 1e-9;

bool is_finite(const Values& values) {
  return std::all_of(values.begin(), values.end(), [](double x) { return std::isfinite(x); });
}

}  // namespace

template <int D>
void Transport<D>::certify(double most_mass_error) {
  report.mass_error = std::max(report.mass_error, cloud_.unresolved);
  Sum lost{1};
  for (const double mass : cell_masses) lost += -mass;
  const double unseen = std::abs(constraint().unseen(lost));
  report.mass_error = std::max(report.mass_error, unseen);
  if (unseen > most_lost_mass + solved_.integrals.rounding) report.status = Status::lost_mass;
  if (report.status == Status::converged && report.mass_error > most_mass_error)
    report.status = cloud_.unresolved ? Status::too_light : Status::rounding;
  if (!(std::isfinite(value + lost + report.mass_error) && is_finite(gradient) &&
        is_finite(potentials) && is_finite(barycenters)))
    report.status = Status::not_finite;
}

template void Transport<2>::certify(double);
template void Transport<3>::certify(double);

}  // namespace sdot
