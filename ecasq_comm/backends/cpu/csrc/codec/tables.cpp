#include "tables.h"

#include "entropy.h"

namespace ecasq {
namespace {

constexpr int kRounds = 2;

typedef float Four __attribute__((vector_size(16)));
typedef int32_t FourInts __attribute__((vector_size(16)));

struct Beyond {
  double excess, above;
};

inline Beyond beyond(const Histogram& histogram, double cell, int cells) {
  const double y = std::min(cells * cell, bin_edge(kBins));
  const int place = int(bits_as<uint64_t>(y) >> 48) - ((1023 + kLowestOctave) << 4);
  const int bin = std::clamp(place, 0, kBins - 1);
  const double low = std::max(y, bin_edge(bin)), high = bin_edge(bin + 1);
  const double part = histogram.counts[bin] * ((high - low) / (high - bin_edge(bin)));
  const double whole = histogram.later_sums[bin] - y * histogram.later_counts[bin];
  return {(whole + part * ((high + low) / 2 - y)) / cell, histogram.later_counts[bin] + part};
}

// One sign of a class.
struct Side {
  HalfLine line = {};
  double far = 0;         // values beyond kCore
  int levels[kCore + 3];  // from zero, and ending in two beyond kCore
  int count = 0;          // of levels other than those three

  Side(const Histogram& histogram, double cell, int need, bool has_tail) {
    const Beyond edge = beyond(histogram, cell, need);
    far = has_tail ? edge.above : 0;
    for (int z = 0; z < need; ++z) {
      const Beyond here = beyond(histogram, cell, z);
      line.excess[z] = float((here.excess - edge.excess) - far * (need - z));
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

// A side's symbols outward, and how many values reach each. `reaches` ends in a zero.
int list_symbols(const Side& side, const Histogram& histogram, double cell, int last_symbol,
                 int* symbols, double* reaches) {
  int count = 0;
  const auto excess = [&](int cells) { return beyond(histogram, cell, cells).excess; };
  for (double lower = excess(0); count < side.count; ++count) {
    const double upper = excess(symbols[count] = side.levels[count + 1]);
    reaches[count] = (lower - upper) / (side.levels[count + 1] - side.levels[count]);
    lower = upper;
  }
  for (int symbol = kCore + 1; symbol <= last_symbol; ++symbol, ++count) {
    const int level = tail_level(symbol, tail_width(symbol), 0);
    symbols[count] = symbol;
    reaches[count] = (excess(level - kCellsPerStep) - excess(level)) / kCellsPerStep;
  }
  reaches[count] = 0;
  return count;
}

// Sets the frequencies from the sample's `masses`, and returns the bits that the class will take.
int64_t apportion(const ScaleClass& scale_class, const double* masses, Table& table) {
  double shares[2 * kMaxSymbol + 1];
  int64_t claims[2 * kMaxSymbol + 1], claimed = 0, given = 0, bits = 0;
  for (int k = 0; k < table.count; ++k) {
    shares[k] = std::max(masses[k], 0.0) * (1 / double(scale_class.samples));
    claims[k] = claimed += int64_t(std::max(shares[k] * kTotal - 1, 0.0) * 256);
  }
  // Claims add up to at most 256 · (kTotal - 1), so the product fits in 32 bits.
  for (int k = 0; k < table.count; ++k) {
    const int64_t slots = uint32_t(claims[k] * (kTotal - table.count)) / uint32_t(claimed);
    table.frequencies[k] = uint16_t(1 + slots - given);
    given = slots;
    const int size = std::abs(table.symbols[k]), raw = size > kCore ? tail_width(size) : 0;
    const double length =
        (kPrecision + raw) - double(fast_log2<float, int32_t>(table.frequencies[k]));
    bits += int64_t(shares[k] * double(scale_class.symbols) * length + 0.5);
  }
  return bits;
}

}  // namespace

Design design(const ScaleClass& scale_class, int rung, bool refine, const Kernels& kernels) {
  const double cell = cell_size(rung), samples = double(scale_class.samples);
  const float peak = scale_class.peak * (1.0f / cell_size(rung));
  const int need = std::clamp(int(std::ceil(peak)), 1, kCore);
  const float charge =
      kLambda * float(12 * samples / double(scale_class.symbols) + samples / (2 * kTotal));

  Side sides[2] = {{scale_class.signs[0], cell, need, peak > kCore},
                   {scale_class.signs[1], cell, need, peak > kCore}};
  for (Side& side : sides) side.approximate(need, charge, kernels);
  if (refine) refine_levels(sides, need, float(samples - (sides[0].far + sides[1].far)));

  const float steps = std::max<float>(std::ceil(peak / kCellsPerStep), kCore / kCellsPerStep);
  const int last_symbol = std::min(tail_symbol(bits_as<int32_t>(steps - 1)), kMaxSymbol);
  int symbols[2][kMaxSymbol], counts[2];
  double reaches[2][kMaxSymbol + 1], masses[2 * kMaxSymbol + 1];
  for (int sign = 0; sign < 2; ++sign) {
    counts[sign] = list_symbols(sides[sign], scale_class.signs[sign], cell, last_symbol,
                                symbols[sign], reaches[sign]);
  }
  Design result = {{rung, counts[0] + counts[1] + 1, {}, {}}, 0};
  const int zero = counts[1];
  masses[zero] = (samples - reaches[0][0]) - reaches[1][0];
  for (int sign = 0; sign < 2; ++sign) {
    const int direction = sign ? -1 : 1;
    for (int k = 0; k < counts[sign]; ++k) {
      result.table.symbols[zero + direction * (k + 1)] = int8_t(direction * symbols[sign][k]);
      masses[zero + direction * (k + 1)] = reaches[sign][k] - reaches[sign][k + 1];
    }
  }
  result.payload_bits = apportion(scale_class, masses, result.table);
  return result;
}

}  // namespace ecasq
