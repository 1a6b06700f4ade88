#include "inflate.h"

namespace sdot {

double Inflater::mass_of(const Site& site) {
  cell_among(density_.box(), site, rivals, cell_, scratch_);
  return std::max(density_.mass_in(cell_), 0.0);
}

void Inflater::inflate(Site& site, double goal) {
  // The root of a mass is close to linear in the weight, once the cell has any.
  const auto size_at = [&](double rise) {
    return std::sqrt(mass_of({site.position, site.weight + rise}) / goal);
  };
  constexpr double too_small = 0.8, too_large = 1.15;
  double low = 0, low_size = size_at(0);
  if (low_size >= too_small) return;

  double nearest = 1;
  for (const Site& rival : rivals)
    nearest = std::min(nearest, norm2(rival.position - site.position));
  double high = std::sqrt(nearest * goal), high_size = 0;
  for (int doubling = 0; doubling < 200 && (high_size = size_at(high)) < too_small; ++doubling) {
    low = high;
    low_size = high_size;
    high *= 3;
  }
  for (int step = 0; step < 100 && high_size > too_large; ++step) {
    const double secant = (1 - low_size) / (high_size - low_size);
    const double rise =
        low + (high - low) * (low_size > 0 && step % 2 == 0 ? secant : std::max(secant, 0.5));
    const double size = size_at(rise);
    if (size < too_small) {
      low = rise;
      low_size = size;
    } else {
      high = rise;
      high_size = size;
    }
  }
  site.weight += high;
}

}  // namespace sdot
