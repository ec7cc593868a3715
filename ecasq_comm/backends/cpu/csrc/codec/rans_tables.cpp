// The rANS table of a class's levels, and its price: backends/reference/rans_tables.py.
#include "entropy.h"
#include "levels.h"

namespace ecasq {
namespace {

// As in backends/margins.py.
constexpr int kContextsFrom = -24;
constexpr double kContextGain = 0.01, kUnseenLoss = 1.44;

using Masses = double[kContexts][2 * kMaxSymbol + 1];

// Lists the symbols, and for each quarter of the draws how many samples would round to each.
void find_masses(const ScaleClass& scale_class, const Levels& levels, RansTable& table,
                 Masses& masses) {
  const float peak = peak_cells(scale_class, levels.step);
  const float steps = std::max<float>(std::ceil(peak / kCellsPerStep), kCore / kCellsPerStep);
  const int tails = std::min(tail_symbol(bits_as<int32_t>(steps - 1)), kMaxSymbol) - kCore;
  const int zero = levels.last[1] + tails;
  const double cell = levels.cell();
  table.count = zero + 1 + levels.last[0] + tails;
  table.symbols[zero] = 0;
  for (auto& row : masses) row[zero] = double(scale_class.samples);

  for (int sign = 0; sign < 2; ++sign) {
    const int direction = sign ? -1 : 1, last = levels.last[sign];
    for (int k = 1; k <= last + tails; ++k) {
      const int symbol = k <= last ? levels.sides[sign][k] : kCore + k - last;
      const int upper = k <= last ? symbol : tail_level(symbol, tail_width(symbol), 0);
      const int lower = k <= last ? levels.sides[sign][k - 1] : upper - kCellsPerStep;
      const int entry = zero + direction * k;
      const double quarter = double(upper - lower) / kContexts, per_width = 1 / (quarter * cell);
      table.symbols[entry] = int8_t(direction * symbol);
      double inner = scale_class.signs[sign].beyond(lower * cell).excess;
      for (int j = 0; j < kContexts; ++j) {
        const double outer =
            scale_class.signs[sign].beyond((lower + (j + 1) * quarter) * cell).excess;
        double* row = masses[sign ? kContexts - 1 - j : j];
        row[entry - direction] -= row[entry] = (inner - outer) * per_width;
        inner = outer;
      }
    }
  }
  for (auto& row : masses) {
    for (int k = 0; k < table.count; ++k) row[k] = std::max(row[k], 0.0);
  }
}

// Sets one row of frequencies, and adds the bits that a symbol will take with it to `bits`.
void apportion(const double* masses, double per_sample, const RansTable& table,
               uint16_t* frequencies, double& bits) {
  int64_t claims[2 * kMaxSymbol + 1], claimed = 0, given = 0;
  for (int k = 0; k < table.count; ++k) {
    claims[k] = claimed += int64_t(std::max(masses[k] * per_sample * kTotal - 1, 0.0) * 256);
  }
  for (int k = 0; k < table.count; ++k) {
    const int64_t slots = claims[k] * (kTotal - table.count) / claimed;
    frequencies[k] = uint16_t(1 + slots - given);
    given = slots;
    const int size = std::abs(table.symbols[k]), raw = size > kCore ? tail_width(size) : 0;
    const double length = (kPrecision + raw) - double(fast_log2<float, int32_t>(frequencies[k]));
    bits += masses[k] * per_sample * length;
  }
}

}  // namespace

Price tabulate(const ScaleClass& scale_class, const Levels& levels, const Policy& policy,
               RansTable& table) {
  Masses masses;
  table.step = levels.step, table.dither = levels.dither, table.contexts = 1;
  find_masses(scale_class, levels, table, masses);
  const double samples = double(scale_class.samples), symbols = double(scale_class.symbols);
  const double unseen = std::max(symbols / samples - 1, 0.0);
  const double entry = (16 * policy.table_copies + kUnseenLoss * unseen) / symbols;
  const auto price = [&](double bits, int rows) {
    return Price{bits / rows, 16 * rows * table.count, bits / rows + entry * (rows * table.count)};
  };

  double merged[2 * kMaxSymbol + 1] = {}, bits = 0;
  for (int k = 0; k < table.count; ++k) {
    merged[k] = (masses[0][k] + masses[1][k] + masses[2][k] + masses[3][k]) / kContexts;
  }
  uint16_t single[2 * kMaxSymbol + 1];
  apportion(merged, 1 / samples, table, single, bits);
  const Price one = price(bits, 1);
  if (levels.step >= kContextsFrom) {
    bits = 0;
    for (int j = 0; j < kContexts; ++j)
      apportion(masses[j], 1 / samples, table, table.frequencies[j], bits);
    const Price several = price(bits, kContexts);
    if (several.total + kContextGain < one.total) return table.contexts = kContexts, several;
  }
  std::copy_n(single, table.count, table.frequencies[0]);
  return one;
}

}  // namespace ecasq
