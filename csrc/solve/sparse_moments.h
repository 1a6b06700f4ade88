// A sparse matrix whose entries are moments. It takes the coefficients of a density to its mass and
// first moment in each of some regions.
#pragma once

#include <utility>

#include "solve/integrals.h"

namespace sdot {

template <int D>
struct Linear {
  double level = 0;
  Vec<D> slope;

  double at(Vec<D> x) const { return level + dot(slope, x); }
  double integral(const Moments<D>& of) const { return level * of.mass + dot(slope, of.first); }
  // The function x → at(x + by).
  Linear shifted(Vec<D> by) const { return {at(by), slope}; }
};

template <int D>
class SparseMoments {
 public:
  explicit SparseMoments(int rows = 0, Vec<D> step = {}) : rows_(rows), step_(step) {}

  int size() const { return count(rows_); }
  int add_row() { return rows_.emplace_back(), size() - 1; }
  // Threads may add to different rows. With a length, it adds to so many columns in a row, each
  // with the same mass a `step` beyond the last. So a cell on a grid takes memory for its outline
  // only.
  void add(int row, int column, const Moments<D>& moments, int length = 1) {
    const Entry entry{column, length, moments.mass, moments.first};
    (length > 1 ? rows_[row].runs : rows_[row].singles).push_back(entry);
  }
  // Sums up the single entries for each column, and finds the runs among them.
  void compress(int row) {
    std::vector<Entry> given = std::exchange(rows_[row].singles, {});
    std::sort(given.begin(), given.end(),
              [](const Entry& a, const Entry& b) { return a.column < b.column; });
    Entry run{0, 0, 0, {}};
    const auto flush = [&] {
      if (run.length) add(row, run.column, {run.mass, run.first}, run.length);
    };
    for (int k = 0; k < count(given);) {
      Entry sum = given[k];
      while (++k < count(given) && given[k].column == sum.column)
        sum.mass += given[k].mass, sum.first += given[k].first;
      if (continues(run, sum))
        ++run.length;
      else
        flush(), run = sum;
    }
    flush(), rows_[row].singles.shrink_to_fit();
  }

  // Calls visit(column, moments) for each entry.
  template <class Visit>
  void for_entries(int row, Visit visit) const {
    for (const auto* entries : {&rows_[row].singles, &rows_[row].runs})
      for (const auto& [column, length, mass, first] : *entries)
        for (int k = 0; k < length; ++k)
          visit(column + k, Moments<D>{mass, first + k * mass * step_});
  }

  Moments<D> times(int row, const double* coefficients) const {
    Moments<D> sum;
    for (const auto& [column, _, mass, first] : rows_[row].singles)
      sum.mass += coefficients[column] * mass, sum.first += coefficients[column] * first;
    for (const auto& [column, length, mass, first] : rows_[row].runs) {
      double all = 0, steps = 0;
      for (int k = length - 1; k >= 0; --k) steps += all, all += coefficients[column + k];
      sum.mass += all * mass, sum.first += all * first + steps * mass * step_;
    }
    return sum;
  }

  // Adds to each column the integral of the function against its entry.
  void add_transposed(int row, Linear<D> function, double* columns) const {
    for (const auto& [column, _, mass, first] : rows_[row].singles)
      columns[column] += function.integral({mass, first});
    for (const auto& [column, length, mass, first] : rows_[row].runs) {
      const double start = function.integral({mass, first}),
                   rise = mass * dot(function.slope, step_);
      for (int k = 0; k < length; ++k) columns[column + k] += start + k * rise;
    }
  }

 private:
  struct Entry {
    int column, length;
    double mass;
    Vec<D> first;
  };
  // Apart, so that the loop over most entries has no branch.
  struct Row {
    std::vector<Entry> singles, runs;
  };

  bool continues(const Entry& run, const Entry& next) const {
    const double rounding = 8 * epsilon * run.mass;
    return next.column == run.column + run.length && std::abs(next.mass - run.mass) < rounding &&
           max_norm(next.first - run.first - run.length * run.mass * step_) < rounding;
  }

  std::vector<Row> rows_;
  Vec<D> step_;
};

}  // namespace sdot
