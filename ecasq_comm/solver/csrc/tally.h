// One pass from values to their mass on the candidates.
#pragma once

#include <algorithm>
#include <cstddef>
#include <utility>
#include <vector>

namespace ecasq::solver {

// Writes the unnormalised `up` and `down` of each point, and returns the summed error and energy.
// The scaled values must lie within `points`, of which there are at least two. `count(i)` says how
// often values[i] occurs.
template <class Value, class Count>
std::pair<double, double> tally(const Value* values, std::size_t length, Count count, double scale,
                                const double* points, int size, double* up, double* down) {
  using Pair = double __attribute__((vector_size(16)));
  struct Cell {
    Pair ends;       // the lower point and the negated upper one
    Pair distances;  // summed, from the lower point and to the upper one
    Pair squares;    // summed error and energy
  };
  std::vector<Cell> cells(size - 1);
  for (int i = 0; i < size - 1; ++i) cells[i].ends = Pair{points[i], -points[i + 1]};
  const double origin = points[0];
  const double density = std::min((size - 1) / (points[size - 1] - origin), 1e300);
  // Cells are guessed a block ahead: that loop vectorises, and the next knows its addresses early.
  constexpr std::size_t kBlock = 512;
  double scaled[kBlock];
  unsigned guesses[kBlock];
  for (std::size_t start = 0; start < length; start += kBlock) {
    const std::size_t block = std::min(kBlock, length - start);
    for (std::size_t i = 0; i < block; ++i) {
      scaled[i] = values[start + i] * scale;
      guesses[i] = std::min<unsigned>(static_cast<int>((scaled[i] - origin) * density), size - 2);
    }
    for (std::size_t i = 0; i < block; ++i) {
      const double value = scaled[i], weight = count(start + i);
      Cell* cell = &cells[guesses[i]];
      Pair distances = Pair{value, -value} - cell->ends;
      if (distances[0] <= 0 || distances[1] < 0) {  // the guess holds only on a uniform grid
        cell = &cells[std::lower_bound(points + 1, points + size - 1, value) - points - 1];
        distances = Pair{value, -value} - cell->ends;
      }
      cell->distances += weight * distances;
      cell->squares += weight * (Pair{distances[0], value} * Pair{distances[1], value});
    }
  }
  Pair squares{0, 0};
  up[0] = down[size - 1] = 0;
  for (int cell = 0; cell < size - 1; ++cell) {
    const double width = points[cell + 1] - points[cell];
    up[cell + 1] = cells[cell].distances[0] / width;
    down[cell] = cells[cell].distances[1] / width;
    squares += cells[cell].squares;
  }
  return {double{squares[0]}, double{squares[1]}};
}

}  // namespace ecasq::solver
