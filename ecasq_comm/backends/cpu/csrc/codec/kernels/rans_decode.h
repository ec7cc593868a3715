// rANS decoding. Any state in [kStateFloor, 2^31) and any stream keep the states in that range and
// the look-ups inside the table, so damaged input gives wrong levels and nothing worse.

void spread(const RansTable& table, DecodeTable& out) {
  out.contexts = table.contexts;
  for (int context = 0, start = 0; context < table.contexts; ++context) {
    for (int k = 0; k < table.count; ++k) {
      const int frequency = table.frequencies[context][k];
      const int32_t entry = table.symbols[k] * (1 << 24) + (frequency << kPrecision);
      for (int i = 0; i < frequency; i += kWidth) {
        store(out.slots + start + i, lane_numbers() + (entry + i));
      }
      start += frequency;
    }
  }
}

template <int kLanes>
inline void decode_rows(const DecodeTable& table, int count, Draws draws, DecodeLanes& lanes,
                        int32_t* levels, const void* ahead) {
  alignas(64) int32_t slots[kLanes];
  int next = 0;  // the row that the states are for
  const int contexts = table.contexts;
  const auto keep = [&](int lane, I state) {
    const I context = top_bits(words(draws, next + lane), kContextBits) & (contexts - 1);
    store(lanes.states + lane, state);
    store(slots + lane, (state & (kTotal - 1)) | context << kPrecision);
  };
  for (int lane = 0; lane < kLanes; lane += kWidth) keep(lane, load<I>(lanes.states + lane));

  const uint8_t* cursor = lanes.cursor;
  for (int row = 0; row < count; row += kLanes) {
    next = (row + kLanes) % kBlock;
    prefetch(ahead, row, kLanes);
    through_memory(slots);
    // Two passes, as one would make each vector's chain too long for the processor to overlap.
    I widest = {}, states[kLanes / kWidth];
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; lane += kWidth) {
      const I entry = gather(table.slots, slots + lane), symbol = entry >> 24;
      store(levels + row + lane, symbol);
      widest = larger(widest, magnitude(symbol));
      const I frequency = (entry >> kPrecision) & (kTotal - 1);
      const I quotient = load<I>(lanes.states + lane) >> kPrecision;
      states[lane / kWidth] = frequency * quotient + (entry & (kTotal - 1));
    }
    through_memory(slots);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; lane += kWidth) {
      keep(lane, refill(states[lane / kWidth], cursor));
    }
    if (!any_greater(widest, kCore)) continue;

    unsigned far = 0;
    for (int lane = kLanes - kWidth; lane >= 0; lane -= kWidth) {
      far = 2 * far + any_greater(magnitude(load<I>(levels + row + lane)), kCore);
    }
    for (; far; far &= far - 1) {
      const int lane = __builtin_ctz(far) * kWidth;
      const I symbol = load<I>(levels + row + lane), size = magnitude(symbol);
      const I width = (size > kCore) & tail_width(size), state = load<I>(lanes.states + lane);
      const I level = tail_level(size, width, state & (((I{} + 1) << width) - 1));
      store(levels + row + lane, size > kCore ? (symbol < 0 ? -level : level) : symbol);
      keep(lane, refill(state >> width, cursor));
    }
  }
  lanes.cursor = cursor;
}

void decode(const DecodeTable& table, int count, Draws draws, DecodeLanes& lanes, int32_t* levels,
            const void* ahead) {
  const auto rows = lanes.lanes == kMaxLanes ? decode_rows<kMaxLanes> : decode_rows<16>;
  rows(table, count, draws, lanes, levels, ahead);
}
