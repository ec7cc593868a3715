// Stage 3 on even levels, and its inverse: values to folded codes, and codes to terms of a sum.

Rounded round_even(const float* x, float scale, Draws draws, uint16_t* codes, const void* ahead) {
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
    if (i % 16 == 0) prefetch(ahead, i, 16);
    const S symbols = narrow(turned(i, energies[0]), turned(i + kWidth, energies[1]));
    store(codes + i, (W(symbols) + W(symbols)) ^ W(symbols >> 15));
  }
  F energy[kColumnVectors] = {energies[0], energies[1]};
  return {column_sum(variances), column_sum(energy)};
}

template <bool kDithered, bool kFirst>
inline void add_symbols(const int16_t* symbols, Draws draws, float step, const float* before,
                        float* sum, const void* ahead) {
#pragma GCC unroll 4
  for (int row = 0; row < kBlock; row += 16) {
    prefetch(ahead, row, 16);
    for (int i = row; i < row + 16; i += kWidth) {
      const I word = words(draws, i);
      F level = to_float(times_sign(widen_from(symbols + i), word));
      if constexpr (kDithered) level = multiply_add(to_float(word), F{} + 0x1p-32f, level);
      store(sum + i, kFirst ? level * step : level * step + load<F>(before + i));
    }
  }
}

void add_codes(const uint16_t* codes, Draws draws, bool dithered, float step, const float* before,
               float* sum, const void* ahead) {
  alignas(64) int16_t symbols[kBlock];  // `codes` may lie in `sum`
#pragma GCC unroll 16
  for (int i = 0; i < kBlock; i += kWords) {
    const W code = load<W>(codes + i);
    store(symbols + i, (code >> 1) ^ -(code & 1));
  }
  const auto rows = dithered ? (before ? add_symbols<true, false> : add_symbols<true, true>)
                             : (before ? add_symbols<false, false> : add_symbols<false, true>);
  rows(symbols, draws, step, before, sum, ahead);
}
