// The Python face of the backend: checks shapes and releases the GIL. Values are checked in Python.
// A null target or solution stands for an empty item, all of whose results are zero.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/variant.h>
#include <nanobind/stl/vector.h>

#include "costs/power.h"
#include "files/records.h"
#include "solve/solution.h"
#include "targets/cloud/patches.h"
#include "targets/image/image.h"
#include "targets/mesh/mesh.h"
#include "targets/volume/volume.h"

namespace nb = nanobind;
using namespace nb::literals;
using namespace sdot;

namespace {

template <nb::ssize_t... Shape>
using Input = nb::ndarray<const double, nb::shape<Shape...>, nb::c_contig, nb::device::cpu>;
template <class T>
using Output = nb::ndarray<nb::numpy, T>;
using Rows = Input<-1, -1>;
using Targets = std::vector<std::shared_ptr<const AnyTarget>>;
using Solutions = std::vector<std::shared_ptr<const Solution>>;

template <class T = double>
Output<T> allocate(std::initializer_list<std::size_t> shape) {
  // Zeros that are never written to then take no memory.
  void* const data = std::calloc(
      1 + std::accumulate(shape.begin(), shape.end(), std::size_t(1), std::multiplies<>()),
      sizeof(T));
  if (!data) throw std::bad_alloc();
  return Output<T>(data, shape, nb::capsule(data, [](void* p) noexcept { std::free(p); }));
}

template <class T>
Output<T> to_array(std::vector<T> values) {
  auto* held = new std::vector<T>(std::move(values));
  const nb::capsule owner(held, [](void* p) noexcept { delete static_cast<std::vector<T>*>(p); });
  return Output<T>(held->data(), {held->size()}, owner);
}

template <Values Solution::* candidates>
Output<double> copy_of(const Solution& solution) {
  return to_array(solution.*candidates);
}

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Runs `work` without the GIL, but lets Python's signal handlers in, so that Ctrl-C ends it.
template <class Work>
void without_gil(int threads, Work work, double expected_seconds = 0) {
  bool signalled = false;
  try {
    nb::gil_scoped_release released;
    const auto is_signalled = [&] {
      nb::gil_scoped_acquire acquired;
      return signalled = PyErr_CheckSignals() != 0;
    };
    ThreadPool pool(threads, is_signalled, expected_seconds);
    work(pool);
  } catch (...) {
    if (!signalled) throw;
  }
  if (signalled) throw nb::python_error();
}

// Items are taken in order, so the slowest should come first.
template <class Item>
void for_items(std::size_t items, int threads, double expected_seconds, Item item) {
  const auto work = [&](ThreadPool& pool) { pool.for_items(static_cast<int>(items), item); };
  without_gil(threads, work, expected_seconds);
}

// About the least time that a solve takes for each point, and making a target for each number.
constexpr double per_point = 1e-6, per_cold_point = 4e-6, per_number = 1e-8;

double seconds_of(const Solutions& solutions) {
  double seconds = 0;
  for (const auto& solution : solutions) seconds += solution ? solution->seconds : 0;
  return seconds;
}

Variables variables_of(const Rows& rows, const AnyTarget& target) {
  const int columns = static_cast<int>(rows.shape(1));
  require(columns >= target.dimension &&
              (columns <= target.dimension + 2 || columns == 2 * target.dimension + 2),
          "rows have a wrong width");
  return {rows.data(), static_cast<int>(rows.shape(0)), columns, target.dimension};
}

template <class Array>
bool is_zero(const Array& array) {
  return std::all_of(array.data(), array.data() + array.size(), [](double x) { return x == 0; });
}

template <class Arrays, auto make>
Targets make_all(const std::vector<Arrays>& items, int threads) {
  Targets targets(items.size());
  double seconds = 0;
  for (const Arrays& arrays : items) seconds += per_number * std::get<0>(arrays).size();
  for_items(items.size(), threads, seconds,
            [&](std::size_t b, ThreadPool& pool) { targets[b] = make(items[b], pool); });
  return targets;
}

using ImageArrays = std::tuple<Rows, std::array<double, 4>, bool, std::array<bool, 2>>;

Targets::value_type image_of(const ImageArrays& arrays, ThreadPool& pool) {
  const auto& [pixels, sides, bilinear, periodic] = arrays;
  if (is_zero(pixels)) return nullptr;
  return std::make_shared<Image>(pixels.data(), int(pixels.shape(0)), int(pixels.shape(1)),
                                 Extent{sides[0], sides[1], sides[2], sides[3]}, bilinear, periodic,
                                 pool);
}

using Indices = nb::ndarray<const std::int64_t, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
using MeshArrays = std::tuple<Rows, Input<-1>, Input<-1>, Indices>;

Targets::value_type mesh_of(const MeshArrays& arrays, ThreadPool& pool) {
  const auto& [vertices, on_faces, on_vertices, faces] = arrays;
  const auto copy = [](const auto& a) { return Values(a.data(), a.data() + a.size()); };
  std::vector<int> corners(faces.data(), faces.data() + faces.size());
  return make_mesh({copy(vertices), copy(on_faces), copy(on_vertices), std::move(corners),
                    int(vertices.shape(1)), int(faces.shape(1))},
                   pool);
}

using VolumeArrays = std::tuple<Input<-1, -1, -1>, Input<4, 4>, bool, std::array<bool, 3>>;

Targets::value_type volume_of(const VolumeArrays& arrays, ThreadPool& pool) {
  const auto& [voxels, affine, trilinear, periodic] = arrays;
  if (is_zero(voxels)) return nullptr;
  const auto column = [&m = affine](int k) { return Vec3{m(0, k), m(1, k), m(2, k)}; };
  return std::make_shared<Volume>(
      voxels.data(), Patch{int(voxels.shape(2)), int(voxels.shape(1)), int(voxels.shape(0))},
      column(3), std::array{column(2), column(1), column(0)}, trilinear, periodic, pool);
}

using Clouds = Input<-1, -1, -1>;

Output<double> patches(Clouds places, Clouds normals, Rows masses, int threads) {
  const std::size_t size = places.shape(1), d = places.shape(2);
  require(
      (d == 2 || d == 3) && normals.size() == places.size() && d * masses.size() == places.size(),
      "samples, normals and masses must have matching shapes");
  auto offsets = allocate({places.shape(0), size, d, d});
  for_items(places.shape(0), threads, per_point * masses.size(),
            [&](std::size_t b, ThreadPool& pool) {
              std::vector<Sample> samples(size);
              for (std::size_t i = 0, at = b * size; i < size; ++i, ++at) {
                samples[i].has_mass = masses.data()[at] > 0;
                for (std::size_t k = 0; k < d; ++k)
                  samples[i].place[k] = places.data()[d * at + k],
                  samples[i].normal[k] = normals.data()[d * at + k];
              }
              double* out = offsets.data() + b * size * d * d;
              for (const auto& corners : patch_offsets(samples, int(d), pool))
                for (std::size_t k = 0; k < d * d; ++k) *out++ = corners[k / d][k % d];
            });
  return offsets;
}

using StoredBytes = std::tuple<nb::bytes, nb::bytes>;
using AnyStart =
    std::optional<std::variant<std::shared_ptr<const Solution>, StoredBytes, Input<-1>>>;

StoredBytes stored_start(const Solution& solution) {
  const auto [sites, facets] = solution.stored_start();
  return {nb::bytes(sites.data(), sites.size()), nb::bytes(facets.data(), facets.size())};
}

Start start_of(const AnyStart& given, const Rows& cloud) {
  if (!given) return {};
  if (const auto* potentials = std::get_if<2>(&*given)) {
    require(potentials->size() == cloud.shape(0), "a start needs one potential for each point");
    return {nullptr, {}, potentials->data()};
  }
  if (const auto* solution = std::get_if<0>(&*given)) return {solution->get(), {}};
  const auto& [sites, facets] = std::get<1>(*given);
  return {nullptr, {{sites.c_str(), sites.size()}, {facets.c_str(), facets.size()}}};
}

// The default tolerance on the masses, the caller's on them and on the value, and the most steps.
using Goal = std::tuple<double, std::optional<double>, std::optional<double>, int>;

SolveOptions options_of(const Goal& goal) {
  const auto [usual, of_masses, of_value, steps] = goal;
  SolveOptions options{{of_masses.value_or(usual), !of_masses},
                       steps,
                       {},
                       of_masses.value_or(infinity),
                       of_value.value_or(0)};
  // The value may need more accurate masses than the caller asks for.
  if (of_value && options.mass_error > usual) options.tolerance = {usual, true};
  return options;
}

Solutions solve_all(const Targets& targets, const std::vector<Rows>& clouds, const Cost& cost,
                    std::optional<Goal> goal, const std::vector<std::array<double, 2>>& trims,
                    const std::vector<AnyStart>& earlier, int threads) {
  require(targets.size() == clouds.size(), "one target is needed for each cloud");
  Solutions solutions(targets.size());
  std::vector<Start> starts(targets.size());
  for (std::size_t b = 0; b < std::min(starts.size(), earlier.size()); ++b)
    starts[b] = start_of(earlier[b], clouds[b]);
  // Of targets that were never solved for, the larger are the slower.
  std::vector<std::tuple<double, double, int>> order;
  for (int b = 0; b < count(targets); ++b)
    if (targets[b])
      order.emplace_back(-targets[b]->usual_seconds, -double(targets[b]->parameters), b);
  std::sort(order.begin(), order.end());
  double seconds = 0;
  for (const auto& [negated, _, b] : order) {
    const bool is_cold = goal && !starts[b].solution;
    seconds += std::max(-negated, (is_cold ? per_cold_point : per_point) * clouds[b].shape(0));
  }
  for_items(order.size(), threads, seconds, [&](std::size_t turn, ThreadPool& pool) {
    const std::size_t b = std::get<int>(order[turn]);
    if (clouds[b].shape(0) == 0) return;
    std::optional<SolveOptions> options;
    if (goal) options = options_of(*goal);
    if (goal && b < trims.size()) options->trim = {trims[b][0], trims[b][1]};
    solutions[b] =
        solve(targets[b], cost, variables_of(clouds[b], *targets[b]), options, starts[b], pool);
  });
  return solutions;
}

using Flags = std::array<bool, 2>;  // as in `Parts`
// Its parts, any direction, and whether its product is wanted.
using InTarget = std::tuple<Flags, std::optional<Input<-1>>, bool>;

Variables direction_for(const Solution& solution, const Rows& rows) {
  require(solution.potentials.size() == rows.shape(0), "a direction needs a row for each point");
  return variables_of(rows, *solution.target);
}

// Each item's product in the variables, and in its target. The latter is empty unless it is wanted.
auto hessian_products(const Solutions& solutions, const std::vector<Rows>& directions,
                      const std::vector<InTarget>& in_targets, int threads) {
  const std::size_t items = solutions.size();
  require(directions.size() == items && (in_targets.empty() || in_targets.size() == items),
          "one direction is needed for each solution");
  std::vector<Output<double>> products, of_targets;
  std::vector<TargetProduct> sides(items);
  for (std::size_t b = 0; b < items; ++b) {
    products.push_back(allocate({directions[b].size()}));
    if (in_targets.empty()) continue;
    const auto& [parts, direction, is_wanted] = in_targets[b];
    const std::size_t size = solutions[b] ? solutions[b]->target->parameters : 0;
    require(!solutions[b] || !direction || direction->size() == size, "a target has another size");
    of_targets.push_back(allocate({is_wanted * size}));
    sides[b] = {{parts[0], parts[1]},
                direction ? direction->data() : nullptr,
                is_wanted ? of_targets[b].data() : nullptr};
  }
  for_items(items, threads, seconds_of(solutions), [&](std::size_t b, ThreadPool& pool) {
    if (solutions[b])
      solutions[b]->hessian_product(direction_for(*solutions[b], directions[b]), products[b].data(),
                                    sides[b], pool);
  });
  return std::pair(products, of_targets);
}

Output<double> target_gradients(const Solutions& solutions, Flags parts, std::size_t size,
                                int threads) {
  auto gradients = allocate({solutions.size(), size});
  for_items(solutions.size(), threads, seconds_of(solutions), [&](std::size_t b, ThreadPool& pool) {
    if (!solutions[b]) return;
    require(solutions[b]->target->parameters == size, "a target has another size");
    solutions[b]->target_gradient({parts[0], parts[1]}, gradients.data() + b * size, pool);
  });
  return gradients;
}

Densities densities_for(const Solution& solution, const Rows& rows) {
  require(rows.shape(1) == solution.target->basis_size, "a density has another size");
  return {rows.data(), static_cast<int>(rows.shape(0)), rows.shape(1)};
}

Output<double> integrate(const Solution& solution, Rows densities, int threads) {
  auto sums = allocate({solution.potentials.size(), densities.shape(0)});
  without_gil(threads, [&](ThreadPool& pool) {
    solution.integrate(densities_for(solution, densities), sums.data(), pool);
  });
  return sums;
}

Output<double> push(const Solution& solution, Rows densities, Rows direction, int threads) {
  auto changes = allocate({solution.potentials.size(), densities.shape(0)});
  without_gil(threads, [&](ThreadPool& pool) {
    solution.push(densities_for(solution, densities), direction_for(solution, direction),
                  changes.data(), pool);
  });
  return changes;
}

Output<double> spread(const Solution& solution, Input<-1> factors, int threads) {
  require(factors.size() == solution.potentials.size(), "one factor is needed for each point");
  auto in_density = allocate({solution.target->basis_size});
  without_gil(threads,
              [&](ThreadPool& pool) { solution.spread(factors.data(), in_density.data(), pool); });
  return in_density;
}

Output<double> pull(const Solution& solution, Rows densities, Rows factors, int threads) {
  require(factors.shape(0) == solution.potentials.size() && factors.shape(1) == densities.shape(0),
          "one factor is needed for each point and density");
  auto in_variables = allocate({solution.gradient.size()});
  without_gil(threads, [&](ThreadPool& pool) {
    solution.pull(densities_for(solution, densities), factors.data(), in_variables.data(), pool);
  });
  return in_variables;
}

Values value_errors(const Solutions& solutions, int threads) {
  Values errors(solutions.size());
  for_items(solutions.size(), threads, seconds_of(solutions), [&](std::size_t b, ThreadPool& pool) {
    if (solutions[b]) errors[b] = solutions[b]->value_error(pool);
  });
  return errors;
}

std::vector<Output<double>> outlines(const Solution& solution, int threads) {
  std::vector<Values> corners;
  without_gil(threads, [&](ThreadPool& pool) { corners = solution.outlines(pool); });
  std::vector<Output<double>> arrays;
  for (const Values& cell : corners) arrays.push_back(to_array(cell));
  return arrays;
}

auto sides(const Solution& solution, double resolution, int threads) {
  Sides found;
  without_gil(threads, [&](ThreadPool& pool) { found = solution.sides(resolution, pool); });
  return std::tuple(to_array(std::move(found.pairs)), to_array(std::move(found.counts)),
                    to_array(std::move(found.corners)), to_array(std::move(found.normals)),
                    to_array(std::move(found.offsets)), to_array(std::move(found.vertices)));
}

Output<double> second_moments(const Solution& solution, int threads) {
  Values found;
  without_gil(threads, [&](ThreadPool& pool) { found = solution.second_moments(pool); });
  return to_array(std::move(found));
}

Output<std::int64_t> assign(const Solution& solution, Rows places, int threads) {
  auto owners = allocate<std::int64_t>({places.shape(0)});
  without_gil(threads, [&](ThreadPool& pool) {
    solution.assign(variables_of(places, *solution.target), owners.data(), pool);
  });
  return owners;
}

const char* name_of(Status status) {
  constexpr const char* names[] = {"converged", "rounding",  "stalled",   "iterations",
                                   "too wide",  "too light", "lost mass", "not finite"};
  return names[static_cast<int>(status)];
}

// Returns what `ThreadPool` has added up since the last call.
std::pair<double, double> simulate_threads(int threads) {
  ThreadPool::simulated_threads = threads;
  return {std::exchange(ThreadPool::simulated_saving, 0),
          std::exchange(ThreadPool::simulated_loops, 0)};
}

auto text_rows(nb::bytes text, std::string_view keyword, std::size_t start, std::size_t max_rows,
               std::size_t max_width, std::size_t max_numbers, bool allows_slashes) {
  const std::string_view view(text.c_str(), text.size());
  TextRows rows;
  without_gil(1, [&](ThreadPool&) {
    rows = read_text_rows(view, {keyword, start, max_rows, max_width, max_numbers, allows_slashes});
  });
  return std::tuple(to_array(std::move(rows.numbers)), to_array(std::move(rows.widths)),
                    to_array(std::move(rows.starts)), rows.bad_row, rows.end);
}

Output<std::int64_t> records(nb::bytes data, std::size_t start, std::size_t count,
                             const std::vector<Field>& fields, bool is_big_endian) {
  return to_array(find_records({data.c_str(), data.size()}, start, count, fields, is_big_endian));
}

}  // namespace

NB_MODULE(_core, module) {
  // Solutions that modules keep as warm starts rightly live until the interpreter exits.
  nb::set_leak_warnings(false);
  nb::exception<NoDiagram>(module, "NoDiagram", PyExc_RuntimeError);
  nb::class_<AnyTarget>(module, "Target");
  nb::class_<Solution>(module, "Solution")
      .def_ro("value", &Solution::value)
      .def_prop_ro("status", [](const Solution& s) { return name_of(s.report.status); })
      .def_prop_ro("iterations", [](const Solution& s) { return s.report.iterations; })
      .def_prop_ro("diagrams", [](const Solution& s) { return s.report.diagrams; })
      .def_prop_ro("mass_error", [](const Solution& s) { return s.report.mass_error; })
      .def_ro("seconds", &Solution::seconds)
      .def_prop_ro("warm", [](const Solution& s) { return s.report.warm; })
      .def_prop_ro("dropped_warm_start",
                   [](const Solution& s) { return s.report.dropped_warm_start; })
      .def_prop_ro("fell_back", [](const Solution& s) { return s.report.fell_back; })
      .def("gradient", copy_of<&Solution::gradient>)
      .def("cell_masses", copy_of<&Solution::cell_masses>)
      .def("stiffnesses", copy_of<&Solution::stiffnesses>)
      .def("potentials", copy_of<&Solution::potentials>)
      .def("barycenters", copy_of<&Solution::barycenters>)
      .def("stored_start", stored_start)
      .def("integrate", integrate)
      .def("push", push)
      .def("spread", spread)
      .def("pull", pull)
      .def("ball_costs", copy_of<&Solution::ball_costs>)
      .def("sides", sides)
      .def("second_moments", second_moments)
      .def("outlines", outlines)
      .def("assign", assign);
  nb::class_<Cost>(module, "Cost");
  module.def("simulate_threads", simulate_threads);
  module.def("power_cost", power_cost);
  module.def("read_text_rows", text_rows);
  module.def("find_records", records);
  module.def("patch_offsets", patches);
  module.def("make_images", make_all<ImageArrays, image_of>);
  module.def("make_meshes", make_all<MeshArrays, mesh_of>);
  module.def("make_volumes", make_all<VolumeArrays, volume_of>);
  module.def("solve", solve_all, "targets"_a, "clouds"_a, "cost"_a, "goal"_a.none(), "trims"_a,
             "earlier"_a, "threads"_a);
  module.def("value_errors", value_errors);
  module.def("hessian_products", hessian_products);
  module.def("target_gradients", target_gradients);
}
