#include "diagrams/contest.h"

#include <cstring>

#include "base/lanes.h"

namespace sdot {
namespace {

using Lanes = float __attribute__((vector_size(32)));
using Marks = int __attribute__((vector_size(32)));
using Bits = std::uint32_t __attribute__((vector_size(32)));

constexpr float single_rounding = 1e-6f;  // of a few operations together

inline void load(Lanes& to, const float* from) { std::memcpy(&to, from, sizeof to); }
inline void add_magnitude(Lanes& sum, const Lanes& term) { sum += Lanes(Marks(term) & 0x7fffffff); }

// For each byte, the places of its set bits, and last their number.
constexpr struct SetBits {
  constexpr SetBits() {
    for (int byte = 0; byte < 256; ++byte)
      for (int bit = 0; bit < 8; ++bit)
        if (byte >> bit & 1) rows[byte][rows[byte][8]++] = bit;
  }
  int rows[256][9] = {};
} set_bits;

struct Single {
  explicit Single(Vec3 v) : x(float(v.x)), y(float(v.y)), z(float(v.z)) {}
  float x, y, z;
};

// The sum of the coordinates' sizes is at most this anywhere in the bounds.
float reach_of(const Bounds& bounds, Vec3 origin) {
  double reach = max_norm(bounds.centre - origin);
  for (const Vec3 axis : bounds.axes) reach += max_norm(axis);
  return static_cast<float>(3 * reach);
}

// Halves a group of places until few are left, and narrows the field on the way.
void find_winners(const std::vector<Site3>& sites, const std::vector<Vec3>& places, int* begin,
                  int* end, std::vector<int> field, int favourite, Contest& contest,
                  std::vector<int>& found) {
  if (end - begin <= 4 || count(field) <= 4) {
    for (; begin != end; ++begin) {
      int& best = found[*begin] = favourite;
      for (const int id : field)
        if (Lead(sites[best], sites[id])(places[*begin]) < 0) best = id;
    }
    return;
  }
  Span span;
  for (const int* k = begin; k != end; ++k) span.include(places[*k]);
  const Vec3 half = span.size() / 2;
  const int axis = span.longest_axis();
  int* const middle = begin + (end - begin) / 2;
  std::nth_element(begin, middle, end,
                   [&](int a, int b) { return places[a][axis] < places[b][axis]; });
  const Bounds bounds{
      span.low + half, {{{half.x, 0, 0}, {0, half.y, 0}, {0, 0, half.z}}}, places[*middle]};
  contest.enter(sites.data(), field, favourite, bounds.centre);
  const auto [kept, size, winner] = contest.shortlist(bounds);
  favourite = field[winner];
  for (int k = 0; k < size; ++k) field[k] = field[kept[k]];
  field.resize(size);
  find_winners(sites, places, begin, middle, field, favourite, contest, found);
  find_winners(sites, places, middle, end, std::move(field), favourite, contest, found);
}

}  // namespace

void Contest::enter(const Site3* sites, const std::vector<int>& ids, int favourite, Vec3 origin) {
  sites_ = sites, ids_ = ids.data(), origin_ = origin;
  size_ = count(ids);
  const int groups = block_count(size_, 8);
  if (count(groups_) < groups) groups_.resize(groups), kept_.resize(8 * groups);
  EightSites& last = groups_[groups - 1] = {};
  std::fill_n(last.level, 8, std::numeric_limits<float>::infinity());
  const Site3 best = sites[favourite];
  const Vec3 far = 2 * (origin - best.position);
  const double blur = 64 * epsilon * (1 + max_norm(far) + max_norm(best.position));
  for (int k = 0; k < size_; ++k) {
    const Site3& site = sites[ids[k]];
    const Vec3 normal = best.position - site.position;
    const double level = dot(normal, far + normal) - (site.weight - best.weight),
                 steepness = max_norm(normal);
    EightSites& group = groups_[k >> 3];
    const int lane = k & 7;
    group.x[lane] = float(2 * normal.x), group.y[lane] = float(2 * normal.y),
    group.z[lane] = float(2 * normal.z);
    group.level[lane] = float(level);
    group.rounding[lane] = float(single_rounding * std::abs(level) +
                                 steepness * (blur + 64 * epsilon * steepness) + 1e-36);
    group.steepness[lane] = float(2 * single_rounding * steepness);
  }
}

int Contest::winner_at(Vec3 place) const {
  return vectorised([&] {
    const Single at(place - origin_);
    Lanes least = Lanes{} + std::numeric_limits<float>::infinity(), x, y, z, level;
    Marks best{}, index{0, 1, 2, 3, 4, 5, 6, 7};
    for (const EightSites *group = groups_.data(), *end = group + block_count(size_, 8);
         group != end; ++group, index += 8) {
      load(x, group->x), load(y, group->y), load(z, group->z), load(level, group->level);
      const Lanes lead = (x * at.x + y * at.y) + (z * at.z + level);
      best = lead < least ? index : best;
      least = lead < least ? lead : least;
    }
    // Halves the lanes three times, keeping the better of each pair.
    const auto fold = [&](const Lanes& others, const Marks& theirs) {
      best = others < least ? theirs : best;
      least = others < least ? others : least;
    };
    const Lanes& l = least;
    const Marks& b = best;
    fold(Lanes{l[4], l[5], l[6], l[7], l[0], l[1], l[2], l[3]},
         Marks{b[4], b[5], b[6], b[7], b[0], b[1], b[2], b[3]});
    fold(Lanes{l[2], l[3], l[0], l[1], l[6], l[7], l[4], l[5]},
         Marks{b[2], b[3], b[0], b[1], b[6], b[7], b[4], b[5]});
    fold(Lanes{l[1], l[0], l[3], l[2], l[5], l[4], l[7], l[6]},
         Marks{b[1], b[0], b[3], b[2], b[5], b[4], b[7], b[6]});
    return int(best[0]);
  });
}

Contest::Shortlist Contest::shortlist(const Bounds& bounds) {
  const int winner = winner_at(bounds.probe);
  int blurred = 0;  // those that single precision cannot tell from the winner
  const int found = vectorised([&] {
    const EightSites& own = groups_[winner >> 3];
    const int lane = winner & 7, size = size_;
    const float own_x = own.x[lane], own_y = own.y[lane], own_z = own.z[lane],
                own_level = own.level[lane];
    const Single centre(bounds.centre - origin_),
        axes[] = {Single(bounds.axes[0]), Single(bounds.axes[1]), Single(bounds.axes[2])};
    const float reach = reach_of(bounds, origin_),
                own_rounding = own.rounding[lane] + reach * own.steepness[lane];
    int* kept = kept_.data();
    Marks blurs{};
    for (int first = 0; first < size; first += 8) {
      const EightSites& group = groups_[first >> 3];
      Lanes x, y, z, level, rounding, steepness;
      load(x, group.x), load(y, group.y), load(z, group.z), load(level, group.level),
          load(rounding, group.rounding), load(steepness, group.steepness);
      x -= own_x, y -= own_y, z -= own_z, level -= own_level;
      const Lanes doubt = rounding + reach * steepness + own_rounding;
      const Lanes lead = (x * centre.x + y * centre.y) + (z * centre.z + level);
      Lanes swing{};
      for (const Single axis : axes) add_magnitude(swing, x * axis.x + y * axis.y + z * axis.z);
      const Marks alive = ~(lead > swing + doubt) & Marks{1, 2, 4, 8, 16, 32, 64, 128};
      blurs -= (alive != 0) & (swing < doubt);
      std::uint64_t pairs[4];
      std::memcpy(pairs, &alive, sizeof pairs);
      const std::uint64_t halves = (pairs[0] | pairs[1]) | (pairs[2] | pairs[3]);
      const auto& row = set_bits.rows[(halves | halves >> 32) & 255];
      Marks places;
      std::memcpy(&places, row, sizeof places);
      places += first;
      std::memcpy(kept, &places, sizeof places);
      kept += row[8];
    }
    for (int k = 0; k < 8 && kept - kept_.data() > 12; ++k) blurred += blurs[k];
    while (kept[-1] >= size_) --kept;  // after an overflow, even the padding stays
    return static_cast<int>(kept - kept_.data());
  });
  const Shortlist list{kept_.data(), found, winner};
  return blurred > 4 ? sharpened(list, bounds) : list;
}

// The same again in double precision, for sites that tie over a flat face.
Contest::Shortlist Contest::sharpened(Shortlist list, const Bounds& bounds) const {
  const auto site = [&](int k) -> const Site3& { return sites_[ids_[k]]; };
  for (int k = 0; k < list.size; ++k)
    if (rough_lead(site(list.winner), site(list.begin[k]), bounds.probe) < 0)
      list.winner = list.begin[k];
  const auto loses = [&](int k) { return bounds.least_lead(site(list.winner), site(k)) > 0; };
  list.size =
      static_cast<int>(std::remove_if(list.begin, list.begin + list.size, loses) - list.begin);
  return list;
}

void Contest::screen(const Shortlist& list, const Bounds& bounds, const EightTriangles& triangles,
                     std::vector<std::array<std::uint32_t, 8>>& chances) {
  if (count(leads_) < list.size) leads_.resize(2 * list.size);
  chances.resize(block_count(list.size, 32));
  vectorised([&] {
    const Single centre(bounds.centre - origin_);
    const float reach = reach_of(bounds, origin_);
    // winners[c][k]: an upper bound at corner k on the winner of corner c.
    Lanes winners[3][3], corners[3][3];
    for (int c = 0; c < 3; ++c)
      for (int k = 0; k < 3; ++k)
        winners[c][k] = Lanes{} + std::numeric_limits<float>::infinity(),
        load(corners[c][k], triangles[c][k].data());
    for (int k = 0; k < list.size; ++k) {
      const EightSites& group = groups_[list.begin[k] >> 3];
      const int lane = list.begin[k] & 7;
      const float x = group.x[lane], y = group.y[lane], z = group.z[lane],
                  rounding = group.rounding[lane] + reach * group.steepness[lane];
      const float level = (x * centre.x + y * centre.y) + (z * centre.z + group.level[lane]);
      Lanes lead[3];
      for (int c = 0; c < 3; ++c) {
        lead[c] = (x * corners[c][0] + y * corners[c][1]) + (z * corners[c][2] + level);
        const Lanes lower = lead[c] - rounding;
        std::memcpy(&leads_[k][c], &lower, sizeof lower);
        lead[c] += rounding;
      }
      for (int c = 0; c < 3; ++c) {
        const Marks wins = lead[c] < winners[c][c];
        for (int other = 0; other < 3; ++other)
          winners[c][other] = wins ? lead[other] : winners[c][other];
      }
    }
    for (int first = 0; first < list.size; first += 32) {
      Bits bits{};
      for (int k = first; k < std::min(first + 32, list.size); ++k) {
        Lanes lower[3];
        for (int c = 0; c < 3; ++c) load(lower[c], leads_[k][c].data());
        Marks beaten{};
        for (const auto& winner : winners)
          beaten |= (lower[0] > winner[0]) & (lower[1] > winner[1]) & (lower[2] > winner[2]);
        bits |= beaten ? Bits{} : Bits{} + (1u << (k - first));
      }
      std::memcpy(&chances[first / 32], &bits, sizeof bits);
    }
  });
}

std::vector<int> winners(const std::vector<Site3>& sites, const std::vector<Vec3>& places,
                         Team& team) {
  std::vector<int> order = up_to(count(places)), found(places.size());
  team.for_ranges(count(places), std::max(1 << 16, count(sites)), [&](int begin, int end) {
    Contest contest;
    find_winners(sites, places, &order[begin], order.data() + end, up_to(count(sites)), 0, contest,
                 found);
  });
  return found;
}

}  // namespace sdot
