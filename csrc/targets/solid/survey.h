// What each polyhedron holds of a filling. The first cell at a facet reads it for both.
#pragma once

#include "targets/solid/filling.h"

namespace sdot {

// `Amount` is a mass, or moments.
template <class Amount>
class Survey {
 public:
  static constexpr bool has_moments = !std::is_same_v<Amount, double>;

  struct Side {
    int rival;
    float width, reach;            // the latter of the two sites, whose rounding moves the facet
    double area, shadow, density;  // the shadow is the area · `along`
    Amount column;
  };
  struct Holding {
    Amount amount{};
    double rounding = 0;
  };

  // One thread's memory.
  class Reader {
   public:
    explicit Reader(const Filling& filling) : filling_(filling) {}

    // Returns what is inside `cell`, and lists its sides. Those before `from` are left unread.
    Holding read(int from, std::vector<Side>& sides) {
      readings_.assign(cell.facets.size(), {});
      if (has_moments) sums.assign(cell.facets.size(), {});
      const Inside inside =
          filling_.read(cell, from, readings_.data(), has_moments ? sums.data() : nullptr);
      sides.resize(cell.facets.size());
      for (int f = 0; f < count(sides); ++f) {
        const Cell::Facet& facet = cell.facets[f];
        sides[f] = {
            facet.rival,
            float(facet.width),
            float(facet.rival < 0 ? 1
                                  : std::max(1.0, max_norm(cell.site.position +
                                                           cell.sites[facet.rival].position))),
            norm(facet.area),
            dot(facet.area, filling_.along),
            readings_[f].density,
            amount_of(readings_[f].column)};
      }
      return {amount_of(inside.moments), inside.rounding};
    }

    Holding read_whole() {
      Holding holding = read(0, sides_);
      for (const Side& side : sides_) add(holding, side, side);
      return holding;
    }

    Cell cell;
    std::vector<BorderSums> sums;

   private:
    const Filling& filling_;
    std::vector<Reading> readings_;
    std::vector<Side> sides_;
  };

  Survey(const Filling& filling, Polyhedra& diagram, Team& team)
      : sides(diagram.size()),
        amounts(diagram.size()),
        rounding(diagram.size()),
        volumes(diagram.size()),
        filling_(filling),
        diagram_(diagram),
        team_(team) {}

  // Cuts these cells anew, and reads their own facets.
  void carve(const std::vector<int>& cells) {
    const int grain = grain_for(cells);
    borders.resize(has_moments ? block_count(count(cells), grain) : 0);
    team_.for_ranges(count(cells), grain, [&](int begin, int end) {
      Reader reader(filling_);
      if (has_moments) borders[begin / grain].reserve(10 * grain);
      for (int k = begin; k < end; ++k) {
        const int i = cells[k];
        diagram_.carve(i, reader.cell);
        list_rivals(reader.cell, diagram_.neighbours[i]);
        volumes[i] = reader.cell.volume;
        keep(i, reader.read(i, sides[i]));
        if (has_moments) add_borders(i, reader.sums, borders[begin / grain]);
      }
    });
  }

  // Completes the amounts of cells that were cut, once all that changed have been.
  void add_up(const std::vector<int>& cells) {
    team_.for_ranges(count(cells), 4 * grain_for(cells), [&](int begin, int end) {
      Reader reader(filling_);
      for (int k = begin; k < end; ++k) {
        const int i = cells[k];
        Holding holding{amounts[i], rounding[i]};
        for (const Side& side : sides[i]) {
          const Side* const read = side.rival >= 0 && side.rival < i ? twin_of(i, side) : &side;
          if (!read) {
            diagram_.recall(i, reader.cell);
            holding = reader.read_whole();
            break;
          }
          add(holding, side, *read);
          if (read != &side)
            holding.rounding += std::abs((side.shadow + read->shadow) * mass_of(read->column));
        }
        keep(i, holding);
      }
    });
  }

  double conductance(int i, int j, double line_mass) const {
    return line_mass / (2 * norm(diagram_.sites[i].position - diagram_.sites[j].position));
  }

  std::vector<std::vector<Side>> sides;
  std::vector<Amount> amounts;
  Values rounding, volumes;
  std::vector<std::vector<Border<3>>> borders;  // in blocks, if there are moments

 private:
  static int grain_for(const std::vector<int>& cells) {
    return std::clamp(count(cells) / 32, 4, 256);
  }
  static double mass_of(double mass) { return mass; }
  static double mass_of(const Moments<3>& moments) { return moments.mass; }
  static Amount amount_of(const Moments<3>& moments) {
    if constexpr (has_moments)
      return moments;
    else
      return moments.mass;
  }

  // Rounding enters each column, and moves the facet.
  static void add(Holding& holding, const Side& side, const Side& read) {
    holding.amount += side.shadow * read.column;
    holding.rounding +=
        4 * epsilon *
        (std::abs(side.shadow * mass_of(read.column)) + side.reach * side.area * read.density);
  }

  void keep(int i, const Holding& holding) {
    amounts[i] = holding.amount, rounding[i] = holding.rounding;
  }

  // Null if the two cells disagree on their facet, as they may where others lie in nearly its
  // plane. What passes adds noise to the mass, which must stay near the bound on its rounding.
  const Side* twin_of(int i, const Side& side) const {
    for (const Side& other : sides[side.rival])
      if (other.rival == i && std::abs(other.area - side.area) <= 32 * epsilon * side.width)
        return &other;
    return nullptr;
  }

  void add_borders(int i, const std::vector<BorderSums>& sums,
                   std::vector<Border<3>>& found) const {
    for (int f = 0; f < count(sums); ++f) {
      const Side& side = sides[i][f];
      if (side.rival < i) continue;
      Border<3>& border = found.emplace_back(sums[f].border());
      border.i = i, border.j = side.rival;
      border.conductance = conductance(i, side.rival, side.area * side.density);
      border.uniform_conductance = conductance(i, side.rival, side.area / diagram_.volume());
    }
  }

  const Filling& filling_;
  Polyhedra& diagram_;
  Team& team_;
};

}  // namespace sdot
