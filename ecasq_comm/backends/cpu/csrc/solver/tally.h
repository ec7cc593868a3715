// One pass from values to their mass on the candidates.
#pragma once

#include <algorithm>
#include <cstddef>
#include <utility>
#include <vector>

namespace ecasq::solver {

// Writes the unnormalised `up` and `down` of each point, and returns the summed error and energy.
// The scaled values must lie within `points`, of which there are at least two. `counts` may be null.
template <class Value>
std::pair<double, double> tally(const Value* values, const double* counts, std::size_t length,
                                double scale, const double* points, int size, double* up,
                                double* down) {
  struct Cell {
    double above = 0, below = 0, error = 0, energy = 0;
  };
  std::vector<Cell> cells(size - 1);
  const double origin = points[0], density = (size - 1) / (points[size - 1] - origin);
  const double top = size - 2;
  for (std::size_t i = 0; i < length; ++i) {
    const double value = values[i] * scale, count = counts ? counts[i] : 1;
    // The guess is right on a uniform grid; other candidates take a binary search.
    int cell = static_cast<int>(std::max(0.0, std::min(top, (value - origin) * density)));
    if (value <= points[cell] || value > points[cell + 1]) {
      cell = static_cast<int>(std::lower_bound(points + 1, points + size - 1, value) - points) - 1;
    }
    const double above = count * (value - points[cell]), below = points[cell + 1] - value;
    Cell& sums = cells[cell];
    sums.above += above;
    sums.below += count * below;
    sums.error += above * below;
    sums.energy += count * value * value;
  }
  double error = 0, energy = 0;
  up[0] = down[size - 1] = 0;
  for (int cell = 0; cell < size - 1; ++cell) {
    const double width = points[cell + 1] - points[cell];
    up[cell + 1] = cells[cell].above / width;
    down[cell] = cells[cell].below / width;
    error += cells[cell].error;
    energy += cells[cell].energy;
  }
  return {error, energy};
}

}  // namespace ecasq::solver
