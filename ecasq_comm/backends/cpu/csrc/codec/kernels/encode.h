// Rounding fused with rANS encoding. Most vectors lie within kCore cells of zero and take the plain
// path; a bit mask names the others, which also carry raw bits.

struct alignas(64) Scaled {
  float cells[kBlock];
  int32_t entries[kBlock];
  int32_t widths[kBlock], raws[kBlock];  // set only for vectors in the mask
};

// Rounds the lanes beyond kCore on the lattice, and puts their symbols in place of their cells. A
// symbol's entry has it as its lower level, so the plain path then leaves it where it is.
inline void round_far(Scaled& scaled, int i, Draws draws, F& error) {
  const F cells = load<F>(scaled.cells + i);
  const I far = F(magnitude_bits(cells)) > float(kCore);
  const I below = round_down(cells * (1.0f / kCellsPerStep));
  const F fraction = cells * (1.0f / kCellsPerStep) - to_float(below);
  const I steps = below - (to_float(draw(draws, i)) < fraction * 0x1p24f);
  error += far ? fraction * (1.0f - fraction) * float(kCellsPerStep * kCellsPerStep) : F{};

  const I less_one = magnitude(steps) - 1, symbol = tail_symbol(I(to_float(less_one)));
  const I width = (far & (symbol > kCore)) & tail_width(symbol) & 15;
  const I signed_symbol = steps < 0 ? -symbol : symbol;
  store(scaled.widths + i, width);
  store(scaled.raws + i, less_one & (((I{} + 1) << width) - 1));
  store(scaled.cells + i, far ? to_float(signed_symbol) : cells);
  store(scaled.entries + i, far ? signed_symbol & 255 : load<I>(scaled.entries + i));
}

// x / f · kTotal + x % f + start. The quotient is below 2^19, so in floats it is off by far less
// than a half, and the nearest integer is the true one or the next.
inline I push(I x, I frequency, I start, uint16_t*& cursor) {
  x = spill(x, (frequency << (31 - kPrecision)) - 1, cursor);
  const U quotient = U(round_nearest(to_float(x) / to_float(frequency)));
  const I rest = I(U(x) - quotient * U(frequency));
  const U state = (quotient << kPrecision) + U(rest + start);
  return I(rest < 0 ? state + U(frequency - kTotal) : state);
}

template <int kLanes>
inline void encode_rows(const float* x, int count, float scale, const EncodeTable& table,
                        Draws draws, EncodeLanes& lanes, const void* ahead) {
  constexpr int kVectors = kLanes / kWidth;
  Scaled scaled;
  F error = load<F>(lanes.error), energy = load<F>(lanes.energy);
  const float cells_per_unit = table.cells_per_unit;
  uint64_t far = 0;
  for (int row = count - kLanes; row >= 0; row -= kLanes) {
    F squares = {};
#pragma GCC unroll 16
    for (int i = row + kLanes - kWidth; i >= row; i -= kWidth) {
      const F cells = load<F>(x + i) * scale * cells_per_unit, square = cells * cells;
      store(scaled.cells + i, cells);
      store(scaled.entries + i, round_down(cells) & 255);
      squares += square;
      far = 2 * far + any_greater(I(square), bits_as<int>(float(kCore * kCore)));
    }
    energy += squares;
  }
  for (uint64_t left = far; left; left &= left - 1) {
    round_far(scaled, __builtin_ctzll(left) * kWidth, draws, error);
  }
  through_memory(scaled.entries);

  uint16_t* cursor = lanes.cursor;
  for (int row = count - kLanes; row >= 0; row -= kLanes) {
    prefetch(ahead, row, kLanes);
    for (unsigned left = unsigned(far >> (row / kWidth)) & ((1u << kVectors) - 1); left;) {
      const int v = 31 - __builtin_clz(left), lane = v * kWidth;
      left ^= 1u << v;
      const I width = load<I>(scaled.widths + row + lane);
      const I state = spill(load<I>(lanes.states + lane), (I{} + 0x7FFFFFFF) >> width, cursor);
      store(lanes.states + lane, (state << width) | load<I>(scaled.raws + row + lane));
    }
    alignas(64) int32_t frequencies[kLanes], starts[kLanes];
    for (int lane = 0; lane < kLanes; lane += kWidth) {
      const int i = row + lane;
      I pair, place;
      gather(table.cells, scaled.entries + i, pair, place);
      const F gap = to_float(place & 255);
      const F distance = load<F>(scaled.cells + i) - to_float(place >> 24);
      error += distance * (gap - distance);
      const I up = to_float(draw(draws, i)) * gap < distance * 0x1p24f;
      const I lower_frequency = pair & 0xFFFF;
      store(frequencies + lane, up ? pair >> 16 : lower_frequency);
      store(starts + lane, ((place >> 8) & 0xFFFF) - (lower_frequency & ~up));
    }
    for (int lane = kLanes - kWidth; lane >= 0; lane -= kWidth) {
      const I state = load<I>(lanes.states + lane);
      store(lanes.states + lane,
            push(state, load<I>(frequencies + lane), load<I>(starts + lane), cursor));
    }
  }
  lanes.cursor = cursor;
  store(lanes.error, error);
  store(lanes.energy, energy);
}

void encode(const float* x, int count, float scale, const EncodeTable& table, Draws draws,
            EncodeLanes& lanes, const void* ahead) {
  if (lanes.lanes == kMaxLanes)
    return encode_rows<kMaxLanes>(x, count, scale, table, draws, lanes, ahead);
  encode_rows<16>(x, count, scale, table, draws, lanes, ahead);
}
