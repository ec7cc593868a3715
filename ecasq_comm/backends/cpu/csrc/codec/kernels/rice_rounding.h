// Stage 3 and its inverse: values to folded codes, and codes to terms of a sum.

inline W folded(I first, I second) {
  const S symbols = narrow(first, second);
  return (W(symbols) + W(symbols)) ^ W(symbols >> 15);
}

inline void unfold(const uint16_t* codes, int16_t* symbols) {
#pragma GCC unroll 16
  for (int i = 0; i < kBlock; i += kWords) {
    const W code = load<W>(codes + i);
    store(symbols + i, (code >> 1) ^ -(code & 1));
  }
}

inline I look_up(const int32_t* table, I places) {
  alignas(64) int32_t at[kWidth];
  store(at, places);
  through_memory(at);
  return gather(table, at);
}

Rounded round_even(const float* x, float scale, Draws draws, uint16_t* codes) {
  F variances[kColumnVectors] = {}, energies[2] = {};
  for (int row = 0; row < kProbed; row += 16) {
    for (int v = 0; v < kColumnVectors; ++v) {
      const F steps = load<F>(x + row + v * kWidth) * scale;
      const F distance = F(magnitude_bits(steps - to_float(nearest(steps))));
      variances[v] += distance - distance * distance;
    }
  }
  const auto turned = [&](int i, F& energy) {
    const F steps = load<F>(x + i) * scale;
    const I word = words(draws, i);
    energy = multiply_add(steps, steps, energy);
    return times_sign(nearest(multiply_add(to_float(word), F{} - 0x1p-32f, steps)), word);
  };
#pragma GCC unroll 4
  for (int i = 0; i < kBlock; i += kWords) {
    store(codes + i, folded(turned(i, energies[0]), turned(i + kWidth, energies[1])));
  }
  F energy[kColumnVectors] = {energies[0], energies[1]};
  return {column_sum(variances), column_sum(energy)};
}

Rounded round_to_table(const float* x, int length, float scale, const RoundingTable& table,
                       Draws draws, uint16_t* codes) {
  F errors[kColumnVectors] = {}, energies[kColumnVectors] = {};
  const auto turned = [&](int i) {
    const F cells = load<F>(x + i) * scale;
    const I word = words(draws, i), whole = round_down(cells);
    const I inside = smaller(larger(whole, I{} + table.lowest), I{} + table.highest);
    const I entry = look_up(table.below, inside + kTableCells), beyond = (whole - inside) >> 2;
    const I gap = beyond == 0 ? entry >> 8 & 255 : I{} + kCellsPerStep;
    const F rest = cells - to_float((entry >> 16) + kCellsPerStep * beyond);
    const I up = to_float(top_bits(word, 24)) * 0x1p-24f * to_float(gap) < rest;
    const F miss = to_float(gap & up) - rest + to_float(word) * table.dither;
    errors[0] += F(I(miss * miss) & (lane_numbers() < length - i)), energies[0] += cells * cells;
    return times_sign((I(U(entry) << 24) >> 24) + beyond - up, word);
  };
  for (int i = 0; i < kBlock; i += kWords) store(codes + i, folded(turned(i), turned(i + kWidth)));
  return {column_sum(errors), column_sum(energies)};
}

void levels_of(const uint16_t* codes, const LevelTable& table, Draws draws, int32_t* levels) {
  alignas(64) int16_t symbols[kBlock];
  unfold(codes, symbols);
  for (int i = 0; i < kBlock; i += kWidth) {
    const I symbol = times_sign(widen_from(symbols + i), words(draws, i));
    const I listed = smaller(larger(symbol, I{} - kListed), I{} + kListed);
    store(levels + i, look_up(table.levels, listed + kListed) + kCellsPerStep * (symbol - listed));
  }
}

template <bool kDithered, bool kFirst>
inline void add_symbols(const int16_t* symbols, Draws draws, float step, const float* before,
                        float* sum) {
#pragma GCC unroll 8
  for (int i = 0; i < kBlock; i += kWidth) {
    const I word = words(draws, i);
    F level = to_float(times_sign(widen_from(symbols + i), word));
    if constexpr (kDithered) level = multiply_add(to_float(word), F{} + 0x1p-32f, level);
    store(sum + i, kFirst ? level * step : level * step + load<F>(before + i));
  }
}

void add_codes(const uint16_t* codes, Draws draws, bool dithered, float step, const float* before,
               float* sum) {
  alignas(64) int16_t symbols[kBlock];  // `codes` may lie in `sum`
  unfold(codes, symbols);
  const auto rows = dithered ? (before ? add_symbols<true, false> : add_symbols<true, true>)
                             : (before ? add_symbols<false, false> : add_symbols<false, true>);
  rows(symbols, draws, step, before, sum);
}
