// The Python face of the backend: checks shapes and releases the GIL. Values are checked in Python.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/vector.h>

#include "solution.h"

namespace nb = nanobind;
using namespace nb::literals;
using namespace sdot;

namespace {

template <nb::ssize_t... Shape>
using Input = nb::ndarray<const double, nb::shape<Shape...>, nb::c_contig, nb::device::cpu>;
template <class T>
using Output = nb::ndarray<nb::numpy, T>;
using Densities = std::vector<std::shared_ptr<const Density>>;
using Solutions = std::vector<std::shared_ptr<const Solution>>;

template <class T = double>
Output<T> allocate(std::initializer_list<std::size_t> shape) {
  T* data = new T[std::accumulate(shape.begin(), shape.end(), std::size_t(1), std::multiplies<>())];
  return Output<T>(data, shape,
                   nb::capsule(data, [](void* p) noexcept { delete[] static_cast<T*>(p); }));
}

Output<double> to_array(const Values& values, std::initializer_list<std::size_t> shape) {
  auto array = allocate(shape);
  std::copy(values.begin(), values.end(), array.data());
  return array;
}

Output<double> to_array(const std::vector<Vec>& points) {
  auto array = allocate({points.size(), 2});
  for (std::size_t i = 0; i < points.size(); ++i)
    for (int k : {0, 1}) array.data()[2 * i + k] = points[i][k];
  return array;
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

Variables item_of(const Input<-1, -1, -1>& batch, std::size_t b) {
  return {batch.data() + b * batch.shape(1) * batch.shape(2), static_cast<int>(batch.shape(1)),
          static_cast<int>(batch.shape(2))};
}

void require_batch(const Densities& densities, const Input<-1, -1, -1>& variables,
                   std::size_t max_columns) {
  require(densities.size() == variables.shape(0), "one density is needed for each item");
  require(variables.shape(1) > 0 && variables.shape(2) >= 2 && variables.shape(2) <= max_columns,
          "variables need at least one point, and the columns of their objective");
}

Densities make_densities(Input<-1, -1, -1> images, std::array<double, 4> extent, bool bilinear,
                         std::array<bool, 2> periodic, int threads) {
  Densities densities(images.shape(0));
  const std::size_t height = images.shape(1), width = images.shape(2);
  for_items(densities.size(), threads, [&](std::size_t b, Team& team) {
    densities[b] = std::make_shared<Density>(
        images.data() + b * height * width, static_cast<int>(height), static_cast<int>(width),
        Extent{extent[0], extent[1], extent[2], extent[3]}, bilinear, periodic, team);
  });
  return densities;
}

Solutions solve(const Densities& densities, Input<-1, -1, -1> variables, double tol,
                bool allow_rounding, int max_iterations, const Solutions& earlier, int threads) {
  require_batch(densities, variables, 3);
  Solutions solutions(densities.size());
  const SolveOptions options{{tol, allow_rounding}, max_iterations};
  for_items(solutions.size(), threads, [&](std::size_t b, Team& team) {
    const Solution* start = b < earlier.size() ? earlier[b].get() : nullptr;
    solutions[b] =
        std::make_shared<Solution>(densities[b], item_of(variables, b), options, start, team);
  });
  return solutions;
}

Solutions evaluate(const Densities& densities, Input<-1, -1, -1> variables, int threads) {
  require_batch(densities, variables, 4);
  Solutions solutions(densities.size());
  for_items(solutions.size(), threads, [&](std::size_t b, Team& team) {
    solutions[b] = std::make_shared<Solution>(densities[b], item_of(variables, b), team);
  });
  return solutions;
}

Output<double> hessian_products(const Solutions& solutions, Input<-1, -1, -1> directions,
                                int threads) {
  require(solutions.size() == directions.shape(0), "one direction is needed for each solution");
  for (const auto& solution : solutions) {
    const Variables first = item_of(directions, 0);
    require(solution->points() == first.points && solution->columns() == first.columns,
            "a direction must have the shape of the variables");
  }
  auto products = allocate({directions.shape(0), directions.shape(1), directions.shape(2)});
  for_items(solutions.size(), threads, [&](std::size_t b, Team&) {
    solutions[b]->hessian_product(item_of(directions, b),
                                  products.data() + b * directions.shape(1) * directions.shape(2));
  });
  return products;
}

Output<double> image_gradients(const Solutions& solutions, std::size_t height, std::size_t width,
                               int threads) {
  for (const auto& solution : solutions)
    require(std::size_t(solution->density().axis(1).pixels) == height &&
                std::size_t(solution->density().axis(0).pixels) == width,
            "the image has another shape");
  auto gradients = allocate({solutions.size(), height, width});
  for_items(solutions.size(), threads, [&](std::size_t b, Team& team) {
    solutions[b]->image_gradient(gradients.data() + b * height * width, team);
  });
  return gradients;
}

const char* name_of(Status status) {
  constexpr const char* names[] = {"converged", "rounding", "stalled", "iterations"};
  return names[static_cast<int>(status)];
}

}  // namespace

NB_MODULE(_core, module) {
  // Solutions that modules keep as warm starts rightly live until the interpreter exits.
  nb::set_leak_warnings(false);
  nb::exception<NoDiagram>(module, "NoDiagram", PyExc_RuntimeError);
  nb::class_<Density>(module, "Density");
  nb::class_<Solution>(module, "Solution")
      .def_prop_ro("value", &Solution::value)
      .def_prop_ro("status", [](const Solution& s) { return name_of(s.report().status); })
      .def_prop_ro("iterations", [](const Solution& s) { return s.report().iterations; })
      .def_prop_ro("diagrams", [](const Solution& s) { return s.report().diagrams; })
      .def_prop_ro("mass_error", [](const Solution& s) { return s.report().mass_error; })
      .def_prop_ro("warm", [](const Solution& s) { return s.report().warm; })
      .def("gradient",
           [](const Solution& s) {
             return to_array(s.gradient(), {std::size_t(s.points()), std::size_t(s.columns())});
           })
      .def("cell_masses",
           [](const Solution& s) { return to_array(s.cell_masses(), {s.cell_masses().size()}); })
      .def("potentials",
           [](const Solution& s) { return to_array(s.potentials(), {s.potentials().size()}); })
      .def("barycenters", [](const Solution& s) { return to_array(s.barycenters()); })
      .def("cells",
           [](const Solution& s) {
             std::vector<Output<double>> arrays;
             for (const Polygon& polygon : s.cells()) arrays.push_back(to_array(polygon));
             return arrays;
           })
      .def(
          "assign",
          [](const Solution& s, Input<-1, 2> places, int threads) {
            auto owners = allocate<std::int64_t>({places.shape(0)});
            without_gil(threads, [&](Team& team) {
              s.assign(places.data(), static_cast<int>(places.shape(0)), owners.data(), team);
            });
            return owners;
          },
          "places"_a, "threads"_a);
  module.def("make_densities", make_densities, "images"_a, "extent"_a, "bilinear"_a, "periodic"_a,
             "threads"_a);
  module.def("solve", solve, "densities"_a, "variables"_a, "tol"_a, "allow_rounding"_a,
             "max_iterations"_a, "earlier"_a, "threads"_a);
  module.def("evaluate", evaluate, "densities"_a, "variables"_a, "threads"_a);
  module.def("hessian_products", hessian_products, "solutions"_a, "directions"_a, "threads"_a);
  module.def("image_gradients", image_gradients, "solutions"_a, "height"_a, "width"_a, "threads"_a);
}
