#include "targets/image/repair.h"

#include "diagrams/flips.h"
#include "targets/image/inflate.h"

namespace sdot {
namespace {

// The neighbours of site i, then theirs and so on until there are `wanted`, in the frame of i. The
// nearest goes first, or one neighbour with hundreds of its own would fill the list.
void gather_rivals(const Diagram& diagram, int i, int wanted, std::vector<int>& ids,
                   std::vector<Site2>& rivals) {
  ids.clear();
  rivals.clear();
  const auto add_neighbours = [&](int from, Vec2 shift, bool maybe_known) {
    diagram.for_spokes(from, [&](int edge) {
      if (maybe_known && count(ids) >= wanted) return;
      Site2 rival = diagram.ahead(edge);
      rival.position += shift;
      const auto same = [&](const Site2& known) { return known.position == rival.position; };
      if (diagram.target(edge) == i ||
          (maybe_known && std::any_of(rivals.begin(), rivals.end(), same)))
        return;
      ids.push_back(diagram.target(edge));
      rivals.push_back(rival);
    });
  };
  add_neighbours(i, {}, false);
  const auto nearer = [centre = diagram.site(i).position](const Site2& a, const Site2& b) {
    return norm2(a.position - centre) < norm2(b.position - centre);
  };
  for (int k = 0; k < count(ids) && count(ids) < wanted; ++k) {
    const auto nearest = std::min_element(rivals.begin() + k, rivals.end(), nearer);
    std::swap(ids[k], ids[nearest - rivals.begin()]);
    std::swap(rivals[k], *nearest);
    if (!diagram.is_ghost(ids[k]))
      add_neighbours(ids[k], rivals[k].position - diagram.site(ids[k]).position, true);
  }
}

}  // namespace

// One thread's share. It touches only the sites from `begin` to `end`, and defers the rest.
struct Repair::Work {
  Work(const Density& density, bool balls, int first, int last)
      : inflater(density, balls), begin(first), end(last) {}

  bool owns(int i) const { return i >= begin && i < end; }

  Inflater inflater;
  int begin, end;
  std::vector<int> edges, starved, deferred_edges, deferred_starved, rival_ids;
  long feeds = 0, allowance = 0;
  bool failed = false;
};

Repair::Repair(const Density& density, Diagram& diagram, bool balls, const Claims& claims,
               Team& team)
    : density_(density),
      diagram_(diagram),
      balls_(balls),
      rations_(claims),
      team_(team),
      cells_(density, diagram, balls, team) {}

bool Repair::settle(double effort) {
  const int size = diagram_.size();
  allowance_ = rations_.reset(effort);
  changed_.assign(size, 1);
  diagram_.level_ghosts();
  return drain_all(irregular_edges(diagram_, team_), {});
}

bool Repair::weigh(double effort) {
  const int size = diagram_.size();
  if (!settle(effort)) return false;
  for (;;) {
    cells_.update(changed_);
    const std::vector<int> starved = team_.select(size, [&](int i) {
      return changed_[i] &&
             rations_.starves(i, masses()[i] + balls_ * rounding()[i], diagram_.site(i).weight);
    });
    if (starved.empty()) return true;
    changed_.assign(size, 0);
    if (!drain_all({}, starved)) return false;
  }
}

bool Repair::drain_all(const std::vector<int>& edges, const std::vector<int>& starved) {
  const int size = diagram_.size();
  Work rest(density_, balls_, 0, std::numeric_limits<int>::max());
  if (size <= block_size || edges.size() + starved.size() < 32) {
    rest.edges = edges;
    rest.starved = starved;
  } else {
    std::vector<Work> blocks;
    for (int begin = 0; begin < size; begin += block_size)
      blocks.emplace_back(density_, balls_, begin, std::min(begin + block_size, size));
    for (const int edge : edges) {
      const int from = diagram_.origin(edge), to = diagram_.target(edge);
      const bool within = std::max(from, to) < size && from / block_size == to / block_size;
      (within ? blocks[from / block_size] : rest).edges.push_back(edge);
    }
    for (const int i : starved) blocks[i / block_size].starved.push_back(i);
    team_.run(count(blocks), [&](int k) {
      blocks[k].allowance = std::min(allowance_, 4 * allowance_ / count(blocks));
      drain(blocks[k]);
    });
    for (const Work& block : blocks) {
      if (block.failed) return false;
      allowance_ -= block.feeds;
      rest.edges.insert(rest.edges.end(), block.deferred_edges.begin(), block.deferred_edges.end());
      rest.starved.insert(rest.starved.end(), block.deferred_starved.begin(),
                          block.deferred_starved.end());
    }
  }
  rest.allowance = allowance_;
  drain(rest);
  allowance_ -= rest.feeds;
  return !rest.failed;
}

void Repair::drain(Work& work) {
  std::vector<int> blocked;
  for (long steps = 1; !work.failed; ++steps) {
    if (steps % 256 == 0) team_.check();
    if (work.edges.empty() && blocked.empty()) {
      if (work.starved.empty()) return;
      feed(work.starved.back(), work);
      work.starved.pop_back();
      continue;
    }
    // Hidden sites wait until all else is flipped, by when their neighbours are the right ones.
    const bool may_feed = work.edges.empty();
    auto& queue = may_feed ? blocked : work.edges;
    const int edge = queue.back(), twin = diagram_.twin(edge);
    queue.pop_back();
    if (twin < 0) continue;
    const int corners[] = {diagram_.origin(edge), diagram_.target(edge),
                           diagram_.origin(previous(edge)), diagram_.origin(previous(twin))};
    if (!std::all_of(corners, corners + 4, [&](int i) { return work.owns(i); })) {
      work.deferred_edges.push_back(edge);
      continue;
    }
    if (is_regular(diagram_, edge)) continue;
    const int hidden = flip_or_find_hidden(diagram_, edge, work.edges);
    if (hidden < 0) {
      for (const int i : corners)
        if (!diagram_.is_ghost(i)) changed_[i] = 1;
    } else if (!may_feed) {
      blocked.push_back(edge);
    } else {
      const auto deferred = work.deferred_starved.size();
      feed(hidden, work);
      if (work.deferred_starved.size() > deferred) work.deferred_edges.push_back(edge);
    }
  }
}

void Repair::feed(int i, Work& work) {
  if (diagram_.is_ghost(i)) {
    work.failed = true;
    return;
  }
  // Close sites that are hidden together see only each other, and would creep up in turns. So a
  // site that keeps coming back looks ever further afield.
  const int wanted = rations_.times_fed(i) < 2 ? 0 : std::min(8 * rations_.times_fed(i), 64);
  bool owned = wanted == 0 || work.owns(diagram_.size());
  diagram_.for_spokes(i, [&](int edge) { owned = owned && work.owns(diagram_.target(edge)); });
  if (!owned) return work.deferred_starved.push_back(i);

  gather_rivals(diagram_, i, wanted, work.rival_ids, work.inflater.rivals);
  diagram_.for_spokes(i, [&](int edge) {
    if (!diagram_.is_ghost(diagram_.target(edge))) changed_[diagram_.target(edge)] = 1;
    work.edges.insert(work.edges.end(), {edge, next(edge)});
  });
  Site2 site = diagram_.site(i);
  work.inflater.inflate(site, rations_.of(i), rations_.ceiling());
  diagram_.weight(i) = site.weight;
  changed_[i] = 1;
  work.failed = !rations_.note_feeding(i) || ++work.feeds > work.allowance;
}

}  // namespace sdot
