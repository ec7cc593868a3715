// Rounding fused with rANS encoding. Most vectors lie within kCore cells of zero and take the plain
// path; a bit mask names the others, which also carry raw bits.

struct alignas(64) Scaled {
  float cells[kBlock];
  int32_t entries[kBlock];
  int32_t widths[kBlock], raws[kBlock];  // set only for vectors in the mask
};

// Rounds the lanes beyond kCore on the lattice, and puts their symbols in place of their cells. A
// symbol's entry has it as its lower level, so the plain path then leaves it where it is.
inline void round_far(Scaled& scaled, int i, Draws draws, float dither, F& error) {
  const F cells = load<F>(scaled.cells + i);
  const I far = F(magnitude_bits(cells)) > float(kCore);
  const I below = round_down(cells * (1.0f / kCellsPerStep));
  const F fraction = cells * (1.0f / kCellsPerStep) - to_float(below);
  const I steps = below - (to_float(top_bits(words(draws, i), 24)) < fraction * 0x1p24f);
  // The plain path adds the square of the dither.
  const F miss = to_float(steps * kCellsPerStep) - cells;
  error += far ? miss * (miss + 2 * dither * to_float(words(draws, i))) : F{};

  const I less_one = magnitude(steps) - 1, symbol = tail_symbol(I(to_float(less_one)));
  const I width = (far & (symbol > kCore)) & tail_width(symbol) & 15;
  const I signed_symbol = steps < 0 ? -symbol : symbol;
  store(scaled.widths + i, width);
  store(scaled.raws + i, less_one & (((I{} + 1) << width) - 1));
  store(scaled.cells + i, far ? to_float(signed_symbol) : cells);
  const I entry = load<I>(scaled.entries + i);
  store(scaled.entries + i, far ? (signed_symbol & 255) | (entry & ~255) : entry);
}

// x / f · kTotal + x % f + start. The quotient is below 2^19, so in floats it is off by far less
// than a half, and the nearest integer is the true one or the next.
inline I push(I x, I quotient, I frequency, I start) {
  const I rest = I(U(x) - U(quotient) * U(frequency));
  return I((U(quotient) << kPrecision) + U(rest + start) + U((rest >> 31) & (frequency - kTotal)));
}

// Returns the mask of vectors that have a lane beyond kCore.
template <int kLanes>
inline uint64_t scale_rows(const float* x, int count, float factor, int contexts, Draws draws,
                           Scaled& scaled, F& energy) {
  constexpr int kCoreSquared = (127 + 12) << 23;  // as a float's bits
  static_assert(kCore * kCore == 1 << 12);
  uint64_t far = 0;
  for (int row = 0; row < count; row += kLanes) {
    F squares[kLanes / kWidth], sum = {};
    I largest = {};
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; lane += kWidth) {
      const F cells = load<F>(x + row + lane) * factor, square = cells * cells;
      store(scaled.cells + row + lane, cells);
      const I context = top_bits(words(draws, row + lane), kContextBits) & (contexts - 1);
      store(scaled.entries + row + lane, (round_down(cells) & 255) | context << 8);
      sum += squares[lane / kWidth] = square;
      largest = larger(largest, I(square));
    }
    energy += sum;
    if (!any_greater(largest, kCoreSquared)) continue;
#pragma GCC unroll 16
    for (int v = 0; v < kLanes / kWidth; ++v) {
      far |= uint64_t{any_greater(I(squares[v]), kCoreSquared)} << (row / kWidth + v);
    }
  }
  return far;
}

// A row goes through short passes, as one long chain would not overlap with its neighbours'.
template <int kLanes, bool kInRegisters>
inline void encode_rows(const float* x, int count, float factor, const EncodeTable& table,
                        Draws draws, EncodeLanes& lanes, const void* ahead) {
  constexpr int kVectors = kLanes / kWidth;
  Scaled scaled;
  F error = load<F>(lanes.error), energy = load<F>(lanes.energy);
  const uint64_t far = scale_rows<kLanes>(x, count, factor, table.contexts, draws, scaled, energy);
  for (uint64_t left = far; left; left &= left - 1) {
    round_far(scaled, __builtin_ctzll(left) * kWidth, draws, table.dither, error);
  }
  through_memory(scaled.entries);

  uint16_t* cursor = lanes.cursor;
  const float dither = table.dither;
  for (int row = count - kLanes; row >= 0; row -= kLanes) {
    prefetch(ahead, row, kLanes);
    for (unsigned left = unsigned(far >> (row / kWidth)) & ((1u << kVectors) - 1); left;) {
      const int v = 31 - __builtin_clz(left), lane = v * kWidth;
      left ^= 1u << v;
      const I width = load<I>(scaled.widths + row + lane);
      const I state = spill(load<I>(lanes.states + lane), (I{} + 0x7FFFFFFF) >> width, cursor);
      store(lanes.states + lane, (state << width) | load<I>(scaled.raws + row + lane));
    }
    I frequencies[kVectors], starts[kVectors], states[kVectors], quotients[kVectors];
#pragma GCC unroll 16
    for (int v = 0; v < kVectors; ++v) {
      const int i = row + v * kWidth;
      I pair, place;
#ifdef __AVX512F__
      if constexpr (kInRegisters) look_up(table, load<I>(scaled.entries + i), pair, place);
#endif
      if constexpr (!kInRegisters) gather(table.cells, scaled.entries + i, pair, place);
      const F gap = to_float(place & 255), lower = to_float(place >> 24);
      const F distance = load<F>(scaled.cells + i) - lower;
      const I word = words(draws, i), up = to_float(top_bits(word, 24)) * gap < distance * 0x1p24f;
      const F miss = (F(I(gap) & up) - distance) + to_float(word) * dither;
      error += miss * miss;
      const I lower_frequency = pair & 0xFFFF;
      frequencies[v] = up ? pair >> 16 : lower_frequency;
      starts[v] = ((place >> 8) & 0xFFFF) - (lower_frequency & ~up);
    }
    through_memory(scaled.entries);
#pragma GCC unroll 16
    for (int v = kVectors - 1; v >= 0; --v) {
      const I most = (frequencies[v] << (31 - kPrecision)) - 1;
      states[v] = spill(load<I>(lanes.states + v * kWidth), most, cursor);
      quotients[v] = round_nearest(to_float(states[v]) / to_float(frequencies[v]));
    }
    through_memory(scaled.entries);
#pragma GCC unroll 16
    for (int v = kVectors - 1; v >= 0; --v) {
      store(lanes.states + v * kWidth, push(states[v], quotients[v], frequencies[v], starts[v]));
    }
  }
  lanes.cursor = cursor;
  store(lanes.error, error);
  store(lanes.energy, energy);
}

void encode(const float* x, int count, float scale, const EncodeTable& table, Draws draws,
            EncodeLanes& lanes, const void* ahead) {
  auto rows = lanes.lanes == kMaxLanes ? encode_rows<kMaxLanes, false> : encode_rows<16, false>;
#ifdef __AVX512F__
  if (lanes.lanes == kMaxLanes && table.small) rows = encode_rows<kMaxLanes, true>;
#endif
  rows(x, count, scale * table.cells_per_unit, table, draws, lanes, ahead);
}
