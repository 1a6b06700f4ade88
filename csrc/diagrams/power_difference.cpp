#include "diagrams/power_difference.h"

namespace sdot {

double PowerDifference::precisely(Vec3 x) const {
  double high = -weights_.high, low = -weights_.low;
  for (int k = 0; k < 3; ++k) {
    const Weight normal = exact_sum(a_[k], -b_[k]), middle = exact_sum(a_[k], b_[k]),
                 arm = exact_sum(2 * x[k], -middle.high);
    const double product = normal.high * arm.high;
    const Weight sum = exact_sum(high, product);
    high = sum.high;
    low += sum.low + std::fma(normal.high, arm.high, -product) +
           normal.high * (arm.low - middle.low) + normal.low * arm.high;
  }
  return high + low;
}

}  // namespace sdot
