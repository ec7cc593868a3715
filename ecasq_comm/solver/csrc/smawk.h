// Row minima of a Monge matrix with O(rows + columns) look-ups (Aggarwal et al., 1987).
#pragma once

#include <numeric>
#include <vector>

namespace ecasq::solver {

class Smawk {
 public:
  // The leftmost minimum of each row of the last matrix, and its column.
  std::vector<double> least;
  std::vector<int> column;

  // `at(row, column)` must be finite, and the minima must move right as the row grows.
  template <class Matrix>
  void solve(int rows, int columns, const Matrix& at) {
    least.resize(rows);
    column.resize(rows);
    // Each depth keeps no more columns than it has rows, and the rows halve.
    kept_.resize(columns + 2 * rows);
    diagonal_.resize(rows);
    std::iota(kept_.begin(), kept_.begin() + columns, 0);
    solve_rows(1, rows, kept_.data(), columns, at);
  }

 private:
  // Solves the rows stride - 1, 2 stride - 1, ... (`rows` of them) over `count` columns.
  template <class Matrix>
  void solve_rows(int stride, int rows, int* columns, int count, const Matrix& at) {
    if (rows == 0) return;
    if (count > rows) {
      int* survivors = columns + count;
      count = reduce(stride, rows, columns, count, survivors, at);
      columns = survivors;
    }
    solve_rows(2 * stride, rows / 2, columns, count, at);
    for (int i = 0, next = 0; i < rows; i += 2) {
      const int row = (i + 1) * stride - 1;
      const int bound = i + 1 < rows ? column[row + stride] : columns[count - 1];
      least[row] = at(row, columns[next]);
      column[row] = columns[next];
      while (columns[next] < bound) {
        const double value = at(row, columns[++next]);
        if (value < least[row]) least[row] = value, column[row] = columns[next];
      }
    }
  }

  // Keeps at most `rows` columns, among them all that hold a minimum.
  template <class Matrix>
  int reduce(int stride, int rows, const int* columns, int count, int* stack, const Matrix& at) {
    int size = 0;
    for (int i = 0; i < count; ++i) {
      const int before = size;
      double value = 0;
      while (size > 0) {
        const double rival = at(size * stride - 1, columns[i]);
        if (rival >= diagonal_[size - 1]) break;
        value = rival;
        --size;
      }
      if (size == rows) continue;
      diagonal_[size] = size < before ? value : at((size + 1) * stride - 1, columns[i]);
      stack[size++] = columns[i];
    }
    return size;
  }

  std::vector<int> kept_;
  std::vector<double> diagonal_;  // the entry of the n-th surviving column in the n-th row
};

}  // namespace ecasq::solver
