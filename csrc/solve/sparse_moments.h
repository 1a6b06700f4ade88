// A sparse matrix whose entries are moments. It takes the coefficients of a density to its mass and
// first moment in each of some regions.
#pragma once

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
  // It stands for `length` columns in a row, which have equal masses, each a `step` beyond the
  // last. So a cell on a grid takes memory for its outline only.
  struct Run {
    int column, length;
    double mass;
    Vec<D> first;
  };

  explicit SparseMoments(int rows = 0, Vec<D> step = {}) : rows_(rows), step_(step) {}

  int size() const { return count(rows_); }
  int add_row() { return rows_.emplace_back(), size() - 1; }
  // Threads may add to different rows.
  void add(int row, int column, const Moments<D>& moments, int length = 1) {
    rows_[row].push_back({column, length, moments.mass, moments.first});
  }
  // Sums up the entries for each column, which must have been added one by one, and finds the runs.
  void compress(int row) {
    std::vector<Run> given = std::move(rows_[row]), runs;
    std::sort(given.begin(), given.end(),
              [](const Run& a, const Run& b) { return a.column < b.column; });
    for (int k = 0; k < count(given);) {
      Run sum = given[k];
      while (++k < count(given) && given[k].column == sum.column)
        sum.mass += given[k].mass, sum.first += given[k].first;
      if (!runs.empty() && continues(runs.back(), sum))
        ++runs.back().length;
      else
        runs.push_back(sum);
    }
    rows_[row] = runs;
  }

  // Calls visit(column, moments) for each entry.
  template <class Visit>
  void for_entries(int row, Visit visit) const {
    for (const auto& [column, length, mass, first] : rows_[row])
      for (int k = 0; k < length; ++k)
        visit(column + k, Moments<D>{mass, first + k * mass * step_});
  }

  Moments<D> times(int row, const double* coefficients) const {
    Moments<D> sum;
    double steps = 0;
    for (const auto& [column, length, mass, first] : rows_[row]) {
      double all = coefficients[column];
      for (int k = 1; k < length; ++k)
        all += coefficients[column + k], steps += mass * k * coefficients[column + k];
      sum.mass += all * mass, sum.first += all * first;
    }
    return sum.first += steps * step_, sum;
  }

  // Adds to each column the integral of the function against its entry.
  void add_transposed(int row, const Linear<D>& function, double* columns) const {
    const double rise = dot(function.slope, step_);
    for (const auto& [column, length, mass, first] : rows_[row]) {
      const double start = function.integral({mass, first});
      columns[column] += start;
      for (int k = 1; k < length; ++k) columns[column + k] += start + k * mass * rise;
    }
  }

 private:
  bool continues(const Run& run, const Run& next) const {
    const double rounding = 8 * epsilon * run.mass;
    return next.column == run.column + run.length && std::abs(next.mass - run.mass) < rounding &&
           max_norm(next.first - run.first - run.length * run.mass * step_) < rounding;
  }

  std::vector<std::vector<Run>> rows_;
  Vec<D> step_;
};

}  // namespace sdot
