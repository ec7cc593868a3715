// Python bindings. Their specification is ecasq_comm/solver/plain.py.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <stdexcept>

#include "approximate.h"
#include "move.h"
#include "optimal.h"
#include "tally.h"

namespace nb = nanobind;
using namespace nb::literals;
using namespace ecasq::solver;

namespace {

template <class T>
using Array = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

std::vector<double> read_field(nb::handle histogram, const char* name) {
  const auto array = nb::cast<Array<const double>>(histogram.attr(name));
  return {array.data(), array.data() + array.size()};
}

Histogram read(nb::handle histogram) {
  Histogram h{read_field(histogram, "points"), read_field(histogram, "up"),
              read_field(histogram, "down"), nb::cast<int>(histogram.attr("first")),
              nb::cast<int>(histogram.attr("last"))};
  require(h.up.size() == h.points.size() && h.down.size() == h.points.size(),
          "a histogram needs one mass of each kind a point");
  require(0 <= h.first && h.first < h.last && h.last < h.size(),
          "a histogram needs points on both sides of its values");
  return h;
}

template <class Value>
std::pair<double, double> bound_tally(Array<const Value> values,
                                      std::optional<Array<const double>> counts, double scale,
                                      Array<const double> points, Array<double> up,
                                      Array<double> down) {
  require(!counts || counts->size() == values.size(), "there must be one count a value");
  require(points.size() >= 2 && up.size() == points.size() && down.size() == points.size(),
          "there must be two or more points, and one mass of each kind a point");
  nb::gil_scoped_release unlocked;
  const auto run = [&](auto count) {
    return tally(values.data(), values.size(), count, scale, points.data(),
                 static_cast<int>(points.size()), up.data(), down.data());
  };
  if (!counts) return run([](std::size_t) { return 1.0; });
  return run([each = counts->data()](std::size_t i) { return each[i]; });
}

template <class Value>
void define_tally(nb::module_& m) {
  m.def("tally", &bound_tally<Value>, "values"_a.noconvert(), "counts"_a.none(), "scale"_a,
        "points"_a, "up"_a.noconvert(), "down"_a.noconvert());
}

void count_patterns(Array<const std::uint16_t> patterns, Array<std::int64_t> counts) {
  require(counts.size() == 1 << 16, "there must be one count for each 16-bit pattern");
  nb::gil_scoped_release unlocked;
  const std::uint16_t* pattern = patterns.data();
  std::int64_t* count = counts.data();
  for (std::size_t left = patterns.size(); left > 0; --left) ++count[*pattern++];
}

void require_indices(const Histogram& h, const Levels& levels) {
  require(
      !levels.empty() && levels.front() >= 0 && levels.back() < h.size() &&
          std::adjacent_find(levels.begin(), levels.end(), std::greater_equal<>()) == levels.end(),
      "levels must be ascending indices of points");
}

double bound_round_to(nb::handle histogram, const Levels& kept, Array<double> up,
                      Array<double> down) {
  const Histogram h = read(histogram);
  require_indices(h, kept);
  require(up.size() == kept.size() && down.size() == kept.size(),
          "there must be one mass of each kind a kept point");
  return round_to(h, kept, up.data(), down.data());
}

void construct_approximate(Approximate* self, nb::handle histogram, bool cached) {
  Histogram h = read(histogram);
  nb::gil_scoped_release unlocked;
  new (self) Approximate(std::move(h), cached);
}

Levels bound_approximate_capped(const Approximate& self, double lam, int max_levels) {
  require(max_levels >= 2, "max_levels must be at least 2");
  nb::gil_scoped_release unlocked;
  return self.capped(lam, max_levels);
}

Levels bound_optimal_cheapest(nb::handle histogram, double lam, double price, const Levels& reach) {
  const Histogram h = read(histogram);
  bool valid = reach.size() == h.points.size() && reach.back() == h.size() - 1 &&
               std::is_sorted(reach.begin(), reach.end());
  for (int a = 0; valid && a + 1 < h.size(); ++a) valid = reach[a] > a;
  require(valid, "reach must ascend, and lead from each point to a later one");
  nb::gil_scoped_release unlocked;
  return optimal_cheapest(h, lam, price, reach);
}

Levels bound_optimal_capped(nb::handle histogram, double lam, int max_levels, double price,
                            double ceiling) {
  const Histogram h = read(histogram);
  require(max_levels >= 2, "max_levels must be at least 2");
  nb::gil_scoped_release unlocked;
  return optimal_capped(h, lam, max_levels, price, ceiling);
}

Levels bound_move_levels(nb::handle histogram, double lam, const Levels& levels) {
  const Histogram h = read(histogram);
  require_indices(h, levels);
  require(levels.front() <= h.first && levels.back() >= h.last && levels[1] > h.first &&
              levels[levels.size() - 2] < h.last,
          "exactly one level must lie on each side of the values");
  nb::gil_scoped_release unlocked;
  return move_levels(h, lam, levels);
}

}  // namespace

NB_MODULE(_solver, m) {
  m.doc() = "Native solver kernels.";
  define_tally<float>(m);
  define_tally<double>(m);
  m.def("count_patterns", &count_patterns, "patterns"_a, "counts"_a.noconvert());
  m.def("round_to", &bound_round_to, "histogram"_a, "kept"_a, "up"_a.noconvert(),
        "down"_a.noconvert());
  nb::class_<Approximate>(m, "Approximate")
      .def("__init__", &construct_approximate, "histogram"_a, "cached"_a)
      .def("cheapest", &Approximate::cheapest, "lam"_a, "price"_a,
           nb::call_guard<nb::gil_scoped_release>())
      .def("capped", &bound_approximate_capped, "lam"_a, "max_levels"_a);
  m.def("optimal_cheapest", &bound_optimal_cheapest, "histogram"_a, "lam"_a, "price"_a, "reach"_a);
  m.def("optimal_capped", &bound_optimal_capped, "histogram"_a, "lam"_a, "max_levels"_a, "price"_a,
        "ceiling"_a);
  m.def("move_levels", &bound_move_levels, "histogram"_a, "lam"_a, "levels"_a);
}
