// The Python face of the backend: checks shapes and releases the GIL. Values are checked in Python.
// A null target or solution stands for an empty item, all of whose results are zero.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "solve/solution.h"
#include "targets/image/density.h"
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
  T* data =
      new T[std::accumulate(shape.begin(), shape.end(), std::size_t(1), std::multiplies<>())]();
  return Output<T>(data, shape,
                   nb::capsule(data, [](void* p) noexcept { delete[] static_cast<T*>(p); }));
}

Output<double> to_array(const Values& values) {
  auto array = allocate({values.size()});
  std::copy(values.begin(), values.end(), array.data());
  return array;
}

template <Values Solution::* field>
Output<double> copy_of(const Solution& solution) {
  return to_array(solution.*field);
}

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Runs `work` without the GIL, but lets Python's signal handlers in, so that Ctrl-C ends it.
template <class Work>
void without_gil(int threads, Work work) {
  bool signalled = false;
  try {
    nb::gil_scoped_release released;
    Team team(threads, [&] {
      nb::gil_scoped_acquire acquired;
      return signalled = PyErr_CheckSignals() != 0;
    });
    work(team);
  } catch (...) {
    if (!signalled) throw;
  }
  if (signalled) throw nb::python_error();
}

// The threads share out the items if there are enough, and otherwise each item's work.
template <class Item>
void for_items(std::size_t items, int threads, Item item) {
  without_gil(threads, [&](Team& team) {
    if (items < static_cast<std::size_t>(std::max(threads, 2))) {
      for (std::size_t b = 0; b < items; ++b) item(b, team);
      return;
    }
    team.run(static_cast<int>(items), [&](int b) {
      Team alone(&team);
      item(b, alone);
    });
  });
}

Variables variables_of(const Rows& rows, const AnyTarget& target) {
  const int columns = static_cast<int>(rows.shape(1));
  require(columns >= target.dimension && columns <= target.dimension + 2,
          "rows have a wrong width");
  return {rows.data(), static_cast<int>(rows.shape(0)), columns, target.dimension};
}

template <class Array>
bool is_zero(const Array& array) {
  return std::all_of(array.data(), array.data() + array.size(), [](double x) { return x == 0; });
}

// Pixels, extent, whether bilinear, and which axes are periodic.
using Image = std::tuple<Rows, std::array<double, 4>, bool, std::array<bool, 2>>;

Targets make_images(const std::vector<Image>& images, int threads) {
  Targets targets(images.size());
  for_items(targets.size(), threads, [&](std::size_t b, Team& team) {
    const auto& [pixels, sides, bilinear, periodic] = images[b];
    if (is_zero(pixels)) return;
    targets[b] = std::make_shared<Density>(
        pixels.data(), static_cast<int>(pixels.shape(0)), static_cast<int>(pixels.shape(1)),
        Extent{sides[0], sides[1], sides[2], sides[3]}, bilinear, periodic, team);
  });
  return targets;
}

// Vertices, values on faces, values on vertices, and faces.
using Indices = nb::ndarray<const std::int64_t, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
using MeshArrays = std::tuple<Rows, Input<-1>, Input<-1>, Indices>;

Targets make_meshes(const std::vector<MeshArrays>& meshes, int threads) {
  Targets targets(meshes.size());
  for_items(targets.size(), threads, [&](std::size_t b, Team& team) {
    const auto& [vertices, on_faces, on_vertices, faces] = meshes[b];
    const auto copy = [](const auto& array) {
      return Values(array.data(), array.data() + array.size());
    };
    targets[b] = Mesh::make({copy(vertices),
                             copy(on_faces),
                             copy(on_vertices),
                             {faces.data(), faces.data() + faces.size()},
                             static_cast<int>(vertices.shape(1)),
                             static_cast<int>(faces.shape(1))},
                            team);
  });
  return targets;
}

// Voxels, the affine from their index to their centres, and whether trilinear.
using VolumeArrays = std::tuple<Input<-1, -1, -1>, Input<4, 4>, bool>;

Targets make_volumes(const std::vector<VolumeArrays>& volumes, int threads) {
  Targets targets(volumes.size());
  for_items(targets.size(), threads, [&](std::size_t b, Team& team) {
    const auto& [voxels, affine, trilinear] = volumes[b];
    const auto column = [&matrix = affine](int k) {
      return Vec3{matrix(0, k), matrix(1, k), matrix(2, k)};
    };
    if (is_zero(voxels)) return;
    targets[b] = std::make_shared<Volume>(
        voxels.data(), Patch{int(voxels.shape(2)), int(voxels.shape(1)), int(voxels.shape(0))},
        column(3), std::array{column(2), column(1), column(0)}, trilinear, team);
  });
  return targets;
}

Solutions solve_all(const Targets& targets, const std::vector<Rows>& clouds,
                    std::optional<std::tuple<double, bool, int>> goal,
                    const std::vector<std::array<double, 2>>& trims, const Solutions& earlier,
                    int threads) {
  require(targets.size() == clouds.size(), "one target is needed for each cloud");
  Solutions solutions(targets.size());
  for_items(solutions.size(), threads, [&](std::size_t b, Team& team) {
    if (!targets[b] || clouds[b].shape(0) == 0) return;
    std::optional<SolveOptions> options;
    if (goal) options = {{std::get<0>(*goal), std::get<1>(*goal)}, std::get<2>(*goal)};
    if (goal && b < trims.size()) options->trim = {trims[b][0], trims[b][1]};
    const Solution* start = b < earlier.size() ? earlier[b].get() : nullptr;
    solutions[b] = solve(targets[b], variables_of(clouds[b], *targets[b]), options, start, team);
  });
  return solutions;
}

std::vector<Output<double>> hessian_products(const Solutions& solutions,
                                             const std::vector<Rows>& directions, int threads) {
  require(solutions.size() == directions.size(), "one direction is needed for each solution");
  std::vector<Output<double>> products;
  for (std::size_t b = 0; b < solutions.size(); ++b) {
    require(!solutions[b] || (solutions[b]->gradient.size() == directions[b].size() &&
                              solutions[b]->potentials.size() == directions[b].shape(0)),
            "a direction must have the shape of the variables");
    products.push_back(allocate({directions[b].size()}));
  }
  for_items(solutions.size(), threads, [&](std::size_t b, Team& team) {
    if (solutions[b])
      solutions[b]->hessian_product(variables_of(directions[b], *solutions[b]->target),
                                    products[b].data(), team);
  });
  return products;
}

Output<double> target_gradients(const Solutions& solutions, std::size_t size, int threads) {
  auto gradients = allocate({solutions.size(), size});
  for_items(solutions.size(), threads, [&](std::size_t b, Team& team) {
    if (!solutions[b]) return;
    require(solutions[b]->target->parameters == size, "a target has another size");
    solutions[b]->target_gradient(gradients.data() + b * size, team);
  });
  return gradients;
}

std::vector<Output<double>> outlines(const Solution& solution, int threads) {
  std::vector<Values> corners;
  without_gil(threads, [&](Team& team) { corners = solution.outlines(team); });
  std::vector<Output<double>> arrays;
  for (const Values& cell : corners) arrays.push_back(to_array(cell));
  return arrays;
}

Output<std::int64_t> assign(const Solution& solution, Rows places, int threads) {
  auto owners = allocate<std::int64_t>({places.shape(0)});
  without_gil(threads, [&](Team& team) {
    solution.assign(variables_of(places, *solution.target), owners.data(), team);
  });
  return owners;
}

const char* name_of(Status status) {
  constexpr const char* names[] = {"converged", "rounding", "stalled", "iterations", "too wide"};
  return names[static_cast<int>(status)];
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
      .def_prop_ro("warm", [](const Solution& s) { return s.report.warm; })
      .def("gradient", copy_of<&Solution::gradient>)
      .def("cell_masses", copy_of<&Solution::cell_masses>)
      .def("potentials", copy_of<&Solution::potentials>)
      .def("barycenters", copy_of<&Solution::barycenters>)
      .def("outlines", outlines)
      .def("assign", assign);
  module.def("make_images", make_images);
  module.def("make_meshes", make_meshes);
  module.def("make_volumes", make_volumes);
  module.def("solve", solve_all, "targets"_a, "clouds"_a, "goal"_a.none(), "trims"_a, "earlier"_a,
             "threads"_a);
  module.def("hessian_products", hessian_products);
  module.def("target_gradients", target_gradients);
}
