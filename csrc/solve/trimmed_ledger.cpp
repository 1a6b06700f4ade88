// The ledger of trimmed transport. Its masses are the most that each site may hold.
#include "solve/ledger.h"
#include "solve/trimming.h"

namespace sdot {
namespace {

double total_of(const Values& values) { return std::accumulate(values.begin(), values.end(), 0.0); }

// What is surely no noise, of an error with that bound on its rounding.
double resolved(double error, double rounding) {
  return error - std::clamp(error, -rounding / 4, rounding / 4);
}

template <int D>
class TrimmedLedger final : public Ledger<D> {
  using Base = Ledger<D>;
  using Base::sites_, Base::masses_, Base::team_, Base::size_, Base::claims_, Base::residual_,
      Base::units_, Base::dampings_, Base::weights_, Base::scales_, Base::held_, Base::rounding_,
      Base::multigrid_;

 public:
  TrimmedLedger(Cells<D>& cells, const Values& masses, Trim trim, Report& report, Team& team)
      : Base(cells, masses, report, team), trim_(trim) {
    for (double& mass : masses_) mass *= trim.capacity();
    claims_.ceiling = ceiling_of(sites_, size_, trim);
  }

  bool weigh(double revival) override {
    return Base::weigh(revival + left_behind()) &&
           (!lower_ceiling() || Base::weigh(revival + left_behind()));
  }
  bool settle(double revival) override { return Base::settle(revival + left_behind()); }

  // Even a rough solution needs the balls to cover about the right mass.
  Errors errors(const Values& held, Tolerance tolerance) const override {
    const Errors of_cells = Base::errors(held, tolerance);
    if (!trim_.target) return of_cells;
    const double mass = (1 - trim_.target) * std::min(1.0, 0.02 / tolerance.relative);
    return of_cells + Errors::of(uncovered(held), mass, total_of(rounding_), tolerance);
  }
  double typical_error() const override {
    return std::hypot(Base::typical_error(),
                      trim_.points ? surely_uncovered() / (1 - trim_.target) : 0);
  }

  void linearise(double goal) override {
    Base::linearise(goal);
    for (int i = 0; i < size_; ++i)
      if (is_capped(i)) claims_.masses[i] = masses_[i];
    ceiling_before_ = claims_.ceiling, held_before_ = held_;
  }

  void find_step(double accuracy, bool) override {
    // The noise of a distant site's mass must not be passed on to its neighbours.
    Values depths(size_), held(size_), rims = scales_->rims();
    Sum total{surely_uncovered()};
    for (int i = 0; i < size_; ++i) {
      depths[i] = ceiling_before_ - weights_[i];
      total += held[i] = held_[i] + (residual_[i] - resolved(residual_[i], rounding_[i]));
    }
    // Damped as if each cell were a whole disc, so that all hang on the void.
    for (int i = 0; i < count(rims); ++i) {
      const double mass = std::min(masses_[i], held_[i] + 0.01 * masses_[i]);
      rims[i] = std::max(rims[i], dampings_[i] * mass / std::max(weights_[i].high, 1e-30));
    }
    step_.solve(multigrid_.matrix(), {masses_, held, depths, rims, units_, total}, trim_,
                *std::min_element(dampings_.begin(), dampings_.end()), accuracy, team_);
  }

  void move(double length) override {
    claims_.ceiling = step_.apply(weights_, ceiling_before_, length, sites_);
  }

  Vec2 slopes() const override {
    const double lift = trim_.points ? claims_.ceiling - ceiling_before_ : 0;
    return lift * Vec2{uncovered(held_before_), uncovered(held_)} + team_.sum(size_, [&](int i) {
      const bool stayed = weights_[i] == ceiling_before_ && is_capped(i);
      return (stayed ? 0 : sites_[i].weight - weights_[i] - lift) *
             Vec2{masses_[i] - held_before_[i], masses_[i] - held_[i]};
    });
  }

  // Raises the ceiling until the sites that hold mass can hold it all. No derivative says how far
  // that is, but feeding shows where each of the others comes in.
  void prepare() override {
    if (!trim_.points || are_enough()) return;
    double stride = 1e-3;
    for (int i = 1; i < size_; ++i)
      if (is_idle(i) != is_idle(i - 1))
        stride = std::min(stride, norm(sites_[i].position - sites_[i - 1].position) / 16);
    for (int attempt = 0; attempt < 40 && !are_enough(); ++attempt, stride *= 8) {
      for (int i = 0; i < size_; ++i) {
        claims_.masses[i] = is_idle(i) ? masses_[i] : std::min(masses_[i], held_[i]);
        weights_[i] = sites_[i].weight;
      }
      const Weight before = claims_.ceiling;
      claims_.ceiling += stride;
      if (weigh(5)) continue;
      claims_.ceiling = before;
      for (int i = 0; i < size_; ++i) sites_[i].weight = weights_[i];
      if (!weigh(1000)) throw NoDiagram();
      return;
    }
  }

  bool changes_course(bool fell_short) override {
    return step_.plain = trim_.points && fell_short && !step_.plain;
  }
  // Balls can shrink to nothing along with the ceiling.
  bool has_collapsed() const override {
    return trim_.points &&
           total_of(held_) < 0.3 * std::min(total_of(held_before_), 1 - trim_.target);
  }
  bool jumps() const override { return true; }

 private:
  bool is_capped(int i) const { return sites_[i].weight == claims_.ceiling; }
  bool is_idle(int i) const { return is_capped(i) && held_[i] <= idle_share * masses_[i]; }

  bool are_enough() const {
    Sum shortfall{1 - trim_.target};
    for (int i = 0; i < size_; ++i)
      if (!is_idle(i)) shortfall += -masses_[i];
    return shortfall <= 4 * epsilon;
  }

  // Until the sites below it cannot take all the mass, which can only raise the dual objective.
  // Returns whether that took any lowering.
  bool lower_ceiling() {
    if (!trim_.points) return false;
    Sum excess{trim_.target - 1};
    std::vector<int> below;
    for (int i = 0; i < size_; ++i)
      if (!is_capped(i)) below.push_back(i), excess += masses_[i];
    if (excess < -4 * epsilon) return false;
    std::sort(below.begin(), below.end(),
              [&](int i, int j) { return sites_[i].weight - sites_[j].weight > 0; });
    for (auto i = below.begin(); i != below.end() && excess >= -4 * epsilon; ++i)
      claims_.ceiling = sites_[*i].weight, excess += -masses_[*i];
    cap_weights(sites_, size_, claims_.ceiling);
    return true;
  }

  // Raises per site, for those that may only need the ceiling. A hidden one takes several.
  double left_behind() const {
    int found = 0;
    for (int i = 0; i < count(held_before_); ++i)
      found += weights_[i] == ceiling_before_ && claims_.ceiling - sites_[i].weight > 0;
    return 8.0 * found / size_;
  }

  // What all cells together lack.
  double uncovered(const Values& held) const {
    Sum lack{1 - trim_.target};
    for (const double mass : held) lack += -mass;
    return lack;
  }
  double surely_uncovered() const {
    return trim_.target ? resolved(uncovered(held_), total_of(rounding_)) : 0;
  }

  const Trim trim_;
  TrimmedStep step_;
  Weight ceiling_before_;  // the step
  Values held_before_;
};

}  // namespace

template <int D>
std::unique_ptr<Ledger<D>> trimmed_ledger(Cells<D>& cells, const Values& masses, Trim trim,
                                          Report& report, Team& team) {
  return std::make_unique<TrimmedLedger<D>>(cells, masses, trim, report, team);
}

template std::unique_ptr<Ledger<2>> trimmed_ledger(Cells<2>&, const Values&, Trim, Report&, Team&);
template std::unique_ptr<Ledger<3>> trimmed_ledger(Cells<3>&, const Values&, Trim, Report&, Team&);

}  // namespace sdot
