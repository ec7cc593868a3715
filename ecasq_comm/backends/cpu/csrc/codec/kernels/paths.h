// The approximate dynamic program of backends/reference/solver.py, pushed forward from each cell.
// Cells from `need` on hold no values, so no shortest path goes on from one.

void shortest_paths(const HalfLine& line, int need, float charge, float* best, int* previous) {
  best[0] = 0;
  for (int cell = 1; cell < HalfLine::kLength; ++cell) best[cell] = __builtin_inff();
  for (int origin = 0; origin < need; ++origin) {
    for (int gap = 1; gap <= kMaxGap; gap += kWidth) {
      const int end = origin + gap;
      const F gaps = to_float(lane_numbers() + gap);
      const F drop = line.excess[origin] - load<F>(line.excess + end), reach = drop / gaps;
      const F gain = information<F, I>(reach - load<F>(line.above + end)) +
                     information<F, I>(line.above[origin] - reach);
      const F edge = (drop * (gaps + float(2 * origin)) - kLambda * gain) + charge;
      const F cost = best[origin] + edge, known = load<F>(best + end);
      store(previous + end, cost <= known ? I{} + origin : load<I>(previous + end));
      store(best + end, cost <= known ? cost : known);
    }
  }
}
