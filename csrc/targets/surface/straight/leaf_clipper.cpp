#include "targets/surface/straight/leaf_clipper.h"

#include <cstring>

namespace sdot {
namespace {

// A face is left out if a difference of powers is less than this, beside what the steepest would be
// across the face, at two places that should tell where it changes sign. With it, rounding moves a
// facet by about 1e-13.
constexpr double least_sine = 1e-3;

}  // namespace

// The work on as many faces as a vector holds, from `lane` on.
template <class Lanes>
class LeafClipper::Pass {
 public:
  Pass(LeafClipper& clipper, const Culler& culler, const EightFaces& faces, int lane)
      : clipper_(clipper),
        culler_(culler),
        faces_(faces),
        contenders_(clipper.contenders_.data()),
        pairs_(clipper.pairs_.data()),
        cuts_(clipper.cuts_.data()),
        lane_(lane) {}

  void cull() {
    const auto [sites, listed, owner] = clipper_.list_;
    const Culler::Power* const linear = &culler_.power(0);
    const auto powers = clipper_.powers_.data();
    const Three origin = Three::all(culler_.origin());
    const Three arms[] = {corner(0) - origin, corner(1) - origin, corner(2) - origin};
    // For each corner, upper bounds on the powers of its owner.
    Three first{infinity, infinity, infinity}, second = first, third = first;
    for (int k = 0; k < listed; ++k) {
      const Culler::Power power = linear[sites[k]];
      const Three own{power.at(arms[0]), power.at(arms[1]), power.at(arms[2])};
      const Three upper{own.x + power.rounding, own.y + power.rounding, own.z + power.rounding};
      own.store(powers[k], lane_);
      first = if_less(upper.x, first.x, upper, first);
      second = if_less(upper.y, second.y, upper, second);
      third = if_less(upper.z, third.z, upper, third);
    }
    unsigned* const all_lanes = clipper_.lanes_.data();
    for (int k = 0; k < listed; ++k) {
      const Three own = Three::load(powers[k], lane_);
      const Lanes deficit =
          Three{(own - first).least(), (own - second).least(), (own - third).least()}.most();
      const unsigned lanes = all & ~where_less(Lanes(linear[sites[k]].rounding), deficit);
      all_lanes[k] = lane_ ? all_lanes[k] | lanes << lane_ : lanes;
      Contender& next = contenders_[std::min(size_, max_sites)];
      own.store(next.powers, lane_), next.site = sites[k], next.lanes = lanes;
      size_ += lanes != 0;
    }
  }

  // Returns the lanes that it has left out.
  unsigned clip(RunningSums& totals) {
    if (size_ > max_sites) return all;
    const int pairs = find_pairs();
    int cuts = 0;
    for (int k = 0; k < pairs; ++k)
      if (find_cut(pairs_[k], cuts_[cuts])) pairs_[cuts++] = pairs_[k];
    const Lanes limit = (least_sine * steepest_) *
                        (max_norm(corner(1) - corner(0)) + max_norm(corner(2) - corner(0)));
    add_up(cuts, if_less(limit * limit, closest_, Lanes(1), Lanes()), totals);
    return all & ~where_less(limit * limit, closest_);
  }

 private:
  using Three = Triples<Lanes>;
  using Sets = std::uint32_t __attribute__((vector_size(32)));  // of contenders, in each lane
  static constexpr unsigned all = (1 << Lanes::width) - 1;

  // Full sets in these lanes, and empty ones in the others.
  static Sets in_sets(unsigned lanes) {
    return -((Sets{} + lanes) >> Sets{0, 1, 2, 3, 4, 5, 6, 7} & 1);
  }

  Three corner(int k) const { return Three::load(faces_.corners[k], lane_); }
  Three powers(int a) const { return Three::load(contenders_[a].powers, lane_); }
  Lanes get(const Eight& from) const { return Lanes::load(&from[lane_]); }
  void put(const Lanes& value, Eight& to) const { value.store(&to[lane_]); }

  // A bit for each contender that may win in any of these lanes.
  std::uint32_t contenders_in(unsigned lanes) const {
    if (size_ <= 4) return (1 << size_) - 1;  // so few cost less to try than to leave out
    const Sets chosen = of_lanes_ & in_sets(lanes);
    std::uint64_t pairs[4];
    std::memcpy(pairs, &chosen, sizeof pairs);
    const std::uint64_t halves = (pairs[0] | pairs[1]) | (pairs[2] | pairs[3]);
    return static_cast<std::uint32_t>(halves | halves >> 32);
  }

  // Those whose line crosses a face that both may have part of.
  int find_pairs() {
    for (int a = 0; a < size_; ++a) of_lanes_ |= in_sets(contenders_[a].lanes) & (1u << a);
    int found = 0;
    for (int a = 0; a < size_; ++a) {
      steepest_ = std::max(steepest_, culler_.power(contenders_[a].site).steepness);
      const Three own = powers(a);
      const unsigned own_lanes = contenders_[a].lanes;
      for (auto others = contenders_in(own_lanes) & ~1u << a; others; others &= others - 1) {
        const int b = __builtin_ctz(others);
        const Three line = powers(b) - own;
        const Three products{line.x * line.y, line.y * line.z, line.z * line.x};
        closest_ = min(closest_, Three{abs(products.x), abs(products.y), abs(products.z)}.least());
        const unsigned lanes =
            own_lanes & contenders_[b].lanes & where_less(products.least(), Lanes());
        pairs_[found] = {a, b, lanes};
        found += lanes != 0;
      }
    }
    return found;
  }

  // Returns whether they meet in any face.
  bool find_cut(const Pair& pair, Cut& cut) {
    const Lanes zero, one = 1;
    const Three own = powers(pair.a), line = powers(pair.b) - own;
    // The line starts on the first side and ends on the last, or else on the far one. These are
    // positive in that case.
    const Lanes far_start = line.x * line.y, far_end = line.x * line.z;
    const Lanes before_start = if_less(zero, far_start, line.z, line.x),
                before_end = if_less(zero, far_end, line.y, line.x);
    const Lanes s = before_start / (before_start - line.y), t = before_end / (before_end - line.z);
    const Lanes start_z = if_less(zero, far_start, one - s, zero),
                end_y = if_less(zero, far_end, one - t, zero);
    const Three start{if_less(zero, far_start, zero, one - s), s, start_z},
        end{if_less(zero, far_end, zero, one - t), end_y, t};

    const Lanes own_start = dot(own, start), own_end = dot(own, end);
    Lanes from, to = one, closest = infinity;
    unsigned lanes = pair.lanes;
    for (auto others = contenders_in(lanes) & ~(1u << pair.a | 1u << pair.b); others && lanes;
         others &= others - 1) {
      const Three other = powers(__builtin_ctz(others));
      const Lanes before = dot(other, start) - own_start, after = dot(other, end) - own_end;
      const Lanes tie = before / (before - after);
      from = if_less(before, zero, max(tie, from), from);
      to = if_less(after, zero, min(tie, to), to);
      closest = min(closest, abs(before * after));
      lanes &= ~where_less(max(before, after), zero);
    }
    closest_ = in_lanes(pair.lanes, min(closest_, closest), closest_);
    if (!(lanes &= where_less(from, to))) return false;

    const auto keep = [&](const Lanes& value, Eight& place) {
      put(in_lanes(lanes, value, zero), place);
    };
    const Lanes length = to - from, way_y = end.y - start.y, way_z = end.z - start.z;
    keep(start.y + from * way_y, cut.from[0]), keep(start.z + from * way_z, cut.from[1]);
    keep(start.y + to * way_y, cut.to[0]), keep(start.z + to * way_z, cut.to[1]);
    keep(2 * length * (abs(way_y) + abs(way_z)) / (abs(line.y - line.x) + abs(line.z - line.x)),
         cut.measure);
    const Lanes share = length * (start.y * end.z - start.z * end.y);
    const Lanes reached = if_less(zero, far_start, if_less(zero, from, zero, start.z),
                                  if_less(zero, far_end, if_less(to, one, zero, end.z), zero));
    keep(if_less(line.x, zero, -share, share), cut.share);
    keep(if_less(line.y, zero, -reached, reached), cut.far_share), keep(reached, cut.far_end);
    return true;
  }

  // The owner of the third corner starts with the whole face, and each cut then passes on its two
  // triangles. `is_sure` is zero in the lanes that are left out, and one in the others.
  void add_up(int cuts, const Lanes& is_sure, RunningSums& totals) {
    const Lanes zero;
    const Three density = is_sure * Three::load(faces_.density, lane_);
    const Lanes sizes = is_sure * get(faces_.sizes), total = density.x + density.y + density.z;
    const Lanes rise_y = density.y - density.x, rise_z = density.z - density.x;
    const Three base = corner(0), side_y = corner(1) - base, side_z = corner(2) - base;
    Lanes least = infinity;
    for (int a = 0; a < size_; ++a) least = min(powers(a).z, least);
    // The masses are thrice and the moments twelve times too large, until the end.
    const Lanes whole[] = {1, total, total + density.y, total + density.z};
    for (int a = 0; a < size_; ++a)
      for (int k = 0; k < 4; ++k)
        put(if_less(least, powers(a).z, zero, whole[k]), contenders_[a].sums[k]);

    for (int c = 0; c < cuts; ++c) {
      const Cut& cut = cuts_[c];
      const Lanes from_y = get(cut.from[0]), from_z = get(cut.from[1]), to_y = get(cut.to[0]),
                  to_z = get(cut.to[1]);
      const Lanes at_from = density.x + from_y * rise_y + from_z * rise_z,
                  at_to = density.x + to_y * rise_y + to_z * rise_z, at_ends = at_from + at_to;
      const Lanes along_y = (at_ends + at_from) * from_y + (at_ends + at_to) * to_y,
                  along_z = (at_ends + at_from) * from_z + (at_ends + at_to) * to_z;
      const Lanes share = get(cut.share), far_share = get(cut.far_share), far_z = get(cut.far_end);
      const Lanes at_far = density.y + far_z * (density.z - density.y),
                  far_total = density.x + density.y + at_far,
                  far_moment = (far_total + at_far) * far_z;
      const Lanes gains[] = {
          share + far_share, share * (density.x + at_ends) + far_share * far_total,
          share * (along_y + density.x * (from_y + to_y)) +
              far_share * (3 * far_total - density.x - far_moment),
          share * (along_z + density.x * (from_z + to_z)) + far_share * far_moment};
      Contender &a = contenders_[pairs_[c].a], &b = contenders_[pairs_[c].b];
      for (int k = 0; k < 4; ++k)
        put(get(a.sums[k]) + gains[k], a.sums[k]), put(get(b.sums[k]) - gains[k], b.sums[k]);

      const Lanes measure = get(cut.measure), jacobian = measure * at_ends * 0.5,
                  sixth = measure * (1.0 / 6);
      const Three first = jacobian * base + (sixth * along_y) * side_y + (sixth * along_z) * side_z;
      add_sums<Lanes>({jacobian, measure * sizes, first.x, first.y, first.z,
                       jacobian * (abs(get(a.powers[0])) + abs(get(b.powers[0])))},
                      totals.facets.between(a.site, b.site).sums.data());
    }
    for (int a = 0; a < size_; ++a) {
      const auto& sums = contenders_[a].sums;
      const Lanes mass = get(sums[1]) * (1.0 / 3);
      const Three first =
          mass * base + (get(sums[2]) * (1.0 / 12)) * side_y + (get(sums[3]) * (1.0 / 12)) * side_z;
      add_sums<Lanes>({mass, get(sums[0]) * sizes, in_lanes(contenders_[a].lanes, total, zero),
                       first.x, first.y, first.z},
                      totals.cells[contenders_[a].site].data());
    }
  }

  LeafClipper& clipper_;
  const Culler& culler_;
  const EightFaces& faces_;
  Contender* const contenders_;
  Pair* const pairs_;
  Cut* const cuts_;
  const int lane_;
  int size_ = 0;     // the number of contenders
  Sets of_lanes_{};  // the contenders in each
  double steepest_ = 0;
  Lanes closest_ = infinity;  // the least product of two differences that must not both be small
};

void LeafClipper::cull(const Culler& culler, const Culler::List& list, const EightFaces& faces) {
  prepare(list);
  vectorised([&](auto zero) {
    for (int lane = 0; lane < 8; lane += zero.width)
      Pass<decltype(zero)>(*this, culler, faces, lane).cull();
  });
}

unsigned LeafClipper::clip(const Culler& culler, const Culler::List& list, const EightFaces& faces,
                           RunningSums& sums) {
  prepare(list);
  return vectorised([&](auto zero) {
    unsigned left_out = 0;
    for (int lane = 0; lane < 8; lane += zero.width) {
      Pass<decltype(zero)> pass(*this, culler, faces, lane);
      pass.cull();
      left_out |= pass.clip(sums) << lane;
    }
    return left_out;
  });
}

void LeafClipper::prepare(const Culler::List& list) {
  list_ = list;
  if (count(lanes_) >= list.size) return;
  lanes_.resize(2 * list.size + max_sites), powers_.resize(lanes_.size());
  if (!contenders_.empty()) return;
  constexpr int most_pairs = max_sites * max_sites / 2;
  contenders_.resize(max_sites + 1), pairs_.resize(most_pairs), cuts_.resize(most_pairs);
}

int LeafClipper::sites_of(int lane, int* sites) const {
  int found = 0;
  for (int k = 0; k < list_.size; ++k)
    sites[found] = list_.begin[k], found += lanes_[k] >> lane & 1;
  return found;
}

}  // namespace sdot
