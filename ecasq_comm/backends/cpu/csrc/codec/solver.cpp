// The approximate dynamic program and its refinement: backends/reference/solver.py.
#include "entropy.h"
#include "levels.h"

namespace ecasq {
namespace {

constexpr int kRounds = 2;

typedef float Four __attribute__((vector_size(16)));
typedef int32_t FourInts __attribute__((vector_size(16)));

// One sign of a class.
struct Side {
  HalfLine line = {};
  double far = 0;         // values beyond kCore
  int levels[kCore + 3];  // from zero, and ending in two beyond kCore
  int count = 0;          // of levels other than those three

  Side(const Histogram& histogram, double cell, int need, bool has_tail) {
    const Beyond edge = histogram.beyond(need * cell);
    far = has_tail ? edge.above : 0;
    for (int z = 0; z < need; ++z) {
      const Beyond here = histogram.beyond(z * cell);
      line.excess[z] = float((here.excess - edge.excess) * (1 / cell) - far * (need - z));
      line.above[z] = float(here.above - far);
    }
  }

  void approximate(int need, float charge, const Kernels& kernels) {
    float best[HalfLine::kLength];
    int previous[HalfLine::kLength] = {};
    kernels.shortest_paths(line, need, charge, best, previous);
    const int last =
        int(std::min_element(best + need, best + std::min(need + kMaxGap, kCore + 1)) - best);
    for (int level = last; level; level = previous[level]) ++count;
    for (int k = count, level = last; k >= 0; --k, level = previous[level]) levels[k] = level;
    levels[count + 1] = kCore + 1, levels[count + 2] = kCore + 2;
  }

  float drop(int a, int b) const { return line.excess[a] - line.excess[b]; }
  float reach(int a, int b) const { return drop(a, b) / float(b - a); }

  // Moves level k to the best of its three places. `at_zero` values round to zero or to this side.
  bool move(int k, int need, float at_zero) {
    const int a = levels[k - 1], level = levels[k], b = levels[k + 1];
    const float before = k == 1 ? at_zero : reach(levels[k - 2], a),
                after = reach(b, levels[k + 2]);
    const int places[3] = {level, level - 1, level + 1};
    const Four p = {float(level), float(level - 1), float(level + 1), float(level)};
    const float* excess = line.excess;
    const Four middle = {excess[level], excess[level - 1], excess[level + 1], excess[level]};
    const Four lower = excess[a] - middle, upper = middle - excess[b];
    const Four left = lower / (p - float(a)), right = upper / (float(b) - p);
    const auto h = [](Four count) { return information<Four, FourInts>(count); };
    const Four costs = (lower * (p + float(a)) + upper * (p + float(b))) -
                       kLambda * ((h(before - left) + h(left - right)) + h(right - after));
    float best = INFINITY;
    for (int i = 0; i < 3; ++i) {
      const int place = places[i];
      const bool fits = (b > kCore ? place >= need : b - place <= kMaxGap) && a < place &&
                        place < b && place - a <= kMaxGap;
      if (fits && costs[i] < best) best = costs[i], levels[k] = place;
    }
    return levels[k] != level;
  }
};

void refine_levels(Side (&sides)[2], int need, float count) {
  for (int round = 0, moved = 1; round < kRounds && moved; ++round) {
    moved = 0;
    for (int colour = 0; colour < 3; ++colour) {
      for (int sign = 0; sign < 2; ++sign) {
        const float at_zero = count - sides[1 - sign].reach(0, sides[1 - sign].levels[1]);
        const int first = sign ? 3 - colour : (colour + 2) % 3 + 1;
        for (int k = first; k <= sides[sign].count; k += 3)
          moved |= sides[sign].move(k, need, at_zero);
      }
    }
  }
}

}  // namespace

Levels solve(const ScaleClass& scale_class, int step, const Policy& policy,
             const Kernels& kernels) {
  const double cell = step_size(step + kCell), samples = double(scale_class.samples);
  const bool has_tail = peak_cells(scale_class, step) > kCore;
  const int need = need_of(scale_class, step);
  const double entry = 12 * policy.table_copies * samples / double(scale_class.symbols);
  const float charge = kLambda * float(entry + samples / (2 * kTotal));

  Side sides[2] = {{scale_class.signs[0], cell, need, has_tail},
                   {scale_class.signs[1], cell, need, has_tail}};
  for (Side& side : sides) side.approximate(need, charge, kernels);
  if (policy.refine) refine_levels(sides, need, float(samples - (sides[0].far + sides[1].far)));

  Levels levels = {step, false, {sides[0].count, sides[1].count}, {}, 0, 0};
  for (int sign = 0; sign < 2; ++sign) {
    for (int k = 0; k <= sides[sign].count; ++k)
      levels.sides[sign][k] = uint8_t(sides[sign].levels[k]);
  }
  return levels;
}

}  // namespace ecasq
