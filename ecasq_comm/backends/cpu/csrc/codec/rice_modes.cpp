#include "rice_modes.h"

namespace ecasq {
namespace {

constexpr int kEscapeBits = 6;  // ESCAPE_BITS of backends/margins.py

int magnitude_of(const Levels& levels, int sign, int symbol) {
  const int last = levels.last[sign];
  return levels.sides[sign][std::min(symbol, last)] + kCellsPerStep * std::max(symbol - last, 0);
}

double share_at_least(const ScaleClass& scale_class, const Levels& levels, int code) {
  const double half_cell = levels.cell() / 2;
  double share = 0;
  for (int sign = 0; sign < 2; ++sign) {
    const auto point = [&](int half) {
      return (magnitude_of(levels, sign, half >> 1) + magnitude_of(levels, sign, (half + 1) >> 1)) *
             half_cell;
    };
    const double inner = point(code - 1), outer = point(code + 1);
    const Histogram& histogram = scale_class.signs[sign];
    share += (histogram.beyond(inner).excess - histogram.beyond(outer).excess) / (outer - inner);
  }
  return share * (1 / double(scale_class.samples));
}

struct Fit {
  int k;
  Tally tally;
};

inline Fit fit(const RiceKernels& kernels, const uint16_t* codes, int count, int k) {
  for (;;) {
    const Tally tally = kernels.tally(codes, std::min(8 << k, 0x7FFF));
    const unsigned padded = unsigned(tally.sum + count / 4);
    const int tried = k;
    k = std::min(bit_length((count == kBlock ? padded / kBlock : padded / unsigned(count)) >> 1),
                 kMaxK);
    if (k >= tried - 1) return {k, tally};
  }
}

int length_of(const uint16_t* codes, int count, int k) {
  uint16_t unary = 0;  // in 16 bits, so that the compiler takes many at a time
  for (int i = 0; i < kBlock; ++i) {
    const uint16_t high = uint16_t(codes[i] >> (k & 15));
    unary += uint16_t(high < kEscape ? high : kEscape + kEscapeBits);
  }
  return 8 * k * bytes_for(count) + count + unary;
}

}  // namespace

Price rice_price(const ScaleClass& scale_class, const Levels& levels, const Policy& policy) {
  if (std::max(levels.last[0], levels.last[1]) > kListed) return {HUGE_VAL, 0, HUGE_VAL};
  const auto unary = [&](int k, int less) {
    double sum = 0, share = 1;
    for (int plane = 1; plane <= kEscape && share != 0; ++plane) {
      sum += share = share_at_least(scale_class, levels, (plane << k) + less);
    }
    return sum + kEscapeBits * share;
  };
  const double nonzero = share_at_least(scale_class, levels, 1), zero = 1 - nonzero;
  const int likely = std::ilogb(scale_class.mean / (2 * levels.cell()) + 0.25),
            reach = !levels.even;
  double bits = HUGE_VAL;
  for (int k = std::max(likely - 1 - reach, 0); k <= std::max(likely + reach, 0); ++k) {
    const double masked = k ? 0 : std::max(zero * zero * zero * zero - 0.25, 0.0);
    bits = std::min(bits, k + 1 + unary(k, 0) - masked);
    if (zero * (k + 2) > 1) bits = std::min(bits, 1 + nonzero * (k + 2) + unary(k + 1, 1));
  }
  const int table = levels.even ? 0 : 8 * sizeof(RiceTable);
  return {bits, table, bits + table * policy.table_copies / double(scale_class.symbols)};
}

RiceTable rice_table(const Levels& levels, int exponent) {
  RiceTable table = {int16_t(8 * exponent + levels.step + kCell), uint8_t(levels.dither), 0, {}};
  for (int sign = 0; sign < 2; ++sign) {
    for (int k = 0; k < kListed; ++k)
      table.levels[sign][k] = uint8_t(magnitude_of(levels, sign, k + 1));
  }
  return table;
}

void choose_mode(const RiceKernels& kernels, const uint16_t* codes, int count, int guess,
                 Sent& sent) {
  const auto [k, tally] = fit(kernels, codes, count, guess);
  const int nonzero = kBlock - tally.zeros;
  sent.mode = nonzero ? kPlain + k : kEmpty, sent.count = nonzero ? count : 0, sent.codes = codes;
  if (!nonzero) return;

  int saved = 0;
  const int quad_bits = 8 * bytes_for(mask_bits(kQuads, count));
  if (k == 0) {
    const uint64_t mask = kernels.quads(codes);
    std::memcpy(sent.mask, &mask, sizeof mask);
    const int left = 4 * kernels.ones(sent.mask, 0, kBlock / 4);
    if (count - left - quad_bits > 4)
      saved = count - left - quad_bits, sent.mode = kQuads, sent.count = left;
  }
  if (k ? 8 * (count - nonzero) * (k + 1) >= 7 * count : 2 * tally.sum >= 7 * nonzero) {
    uint8_t mask[kBlock / 8];
    kernels.keep_nonzero(codes, mask, sent.less_one);
    const int masked = std::min(fit(kernels, sent.less_one, nonzero, k + 2).k, kMaxK - 1);
    const int length = length_of(sent.less_one, nonzero, masked) + 8 * bytes_for(count);
    if (length + 16 < length_of(codes, count, k) - saved) {
      sent.mode = kNonzero + masked, sent.count = nonzero, sent.codes = sent.less_one;
      std::memcpy(sent.mask, mask, sizeof mask);
    }
  }
}

}  // namespace ecasq
