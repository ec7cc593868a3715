// A block's codes to masks, low planes and high parts, and back.

constexpr int kByteVectors = kBlock / kBytes;

inline I pair_sums(W v) { return I((U(v) & 0xFFFF) + (U(v) >> 16)); }

Tally tally(const uint16_t* codes, int limit) {
  const W most = W{} + uint16_t(limit);
  W zeros = {}, narrow_sums = {};
  I sums = {};
  const bool small = limit * (kBlock / kWords) <= 0xFFFF;
#pragma GCC unroll 16
  for (int i = 0; i < kBlock; i += kWords) {
    const W code = load<W>(codes + i);
    zeros -= W(code == 0), narrow_sums += smaller(code, most);
  }
  for (int i = 0; i < kBlock && !small; i += kWords) {
    sums += pair_sums(smaller(load<W>(codes + i), most));
  }
  return {total(small ? pair_sums(narrow_sums) : sums), total(pair_sums(zeros))};
}

uint64_t quads(const uint16_t* codes) {
  uint64_t zeros = 0;
#pragma GCC unroll 32
  for (int i = 0; i < kBlock; i += kWords)
    zeros |= uint64_t{zero_quads(load<W>(codes + i))} << i / 4;
  return ~zeros;
}

bool split(const uint16_t* codes, int k, int stride, uint8_t* planes, uint8_t* highs) {
  const auto bytes_of = [&](int v, auto part) {
    return narrow(part(load<W>(codes + v * kBytes)), part(load<W>(codes + v * kBytes + kWords)));
  };
  // Planes go in ascending order, so that each overwrites what a short one spilled.
  for (int first = 0; first < k; first += 8) {
    B bytes[kByteVectors];
#pragma GCC unroll 16
    for (int v = 0; v < kByteVectors; ++v) {
      bytes[v] = first ? bytes_of(v, [](W code) { return code >> 8; })
                       : bytes_of(v, [](W code) { return code & 255; });
    }
    for (int bit = 0; bit < smaller(k - first, 8); ++bit, planes += stride) {
#pragma GCC unroll 16
      for (int v = 0; v < kByteVectors; ++v) {
        store(planes + v * sizeof(Mask), top_of_each(B(U(bytes[v]) << (7 - bit))));
      }
    }
  }
  B largest = {};
#pragma GCC unroll 16
  for (int v = 0; v < kByteVectors; ++v) {
    const B high = bytes_of(v, [&](W code) { return smaller(W(code >> k), W{} + kEscape); });
    store(highs + v * kBytes, high);
    largest = larger(largest, high);
  }
  return top_of_each(B(largest == kEscape)) != 0;
}

bool join(const uint8_t* planes, const uint8_t* highs, int k, int stride, uint16_t* codes) {
  B bytes[kByteVectors];
  const auto shift_in = [&](int count) {
    for (; count; --count) {
      const uint8_t* plane = planes + --k * stride;
#pragma GCC unroll 16
      for (int v = 0; v < kByteVectors; ++v) {
        bytes[v] = bytes[v] + bytes[v] - spread_bits(plane + v * sizeof(Mask));
      }
    }
  };
  // A high part and four more bits fit in a byte.
  B largest = {};
#pragma GCC unroll 16
  for (int v = 0; v < kByteVectors; ++v) {
    bytes[v] = load<B>(highs + v * kBytes), largest = larger(largest, bytes[v]);
  }
  shift_in(smaller(k, 4));
#pragma GCC unroll 32
  for (int w = 0; w < 2 * kByteVectors; ++w)
    store(codes + w * kWords, widen_half_of(bytes[w / 2], w % 2));
  while (const int count = smaller(k, 8)) {
#pragma GCC unroll 16
    for (int v = 0; v < kByteVectors; ++v) bytes[v] = B{};
    shift_in(count);
#pragma GCC unroll 32
    for (int w = 0; w < 2 * kByteVectors; ++w) {
      uint16_t* at = codes + w * kWords;
      store(at, W(load<W>(at) << count) | widen_half_of(bytes[w / 2], w % 2));
    }
  }
  return top_of_each(B(largest >= kEscape)) != 0;
}

void keep_quads(uint8_t* highs, uint64_t mask) {
  Quad *from = reinterpret_cast<Quad*>(highs), *to = from;
  for (int i = 0; i < 8; ++i, mask >>= 8) {
    compress8(from + 8 * i, mask & 255, 0, to);
    to += count_ones(mask & 255);
  }
}

void restore_quads(const uint8_t* highs, uint64_t mask, uint8_t* all) {
  const Quad* from = reinterpret_cast<const Quad*>(highs);
  for (int i = 0; i < 8; ++i, mask >>= 8) {
    expand8(from, mask & 255, 0, reinterpret_cast<Quad*>(all) + 8 * i);
    from += count_ones(mask & 255);
  }
}

int keep_nonzero(const uint16_t* codes, uint8_t* mask, uint16_t* less_one) {
  for (int v = 0; v < kByteVectors; ++v) {
    const auto marks = [&](int i) { return W(load<W>(codes + v * kBytes + i) != 0) >> 8; };
    store(mask + v * sizeof(Mask), top_of_each(narrow(marks(0), marks(kWords))));
  }
  int count = 0;
  for (int i = 0; i < kBlock / 8; ++i) {
    compress8(codes + 8 * i, mask[i], -1, less_one + count);
    count += count_ones(mask[i]);
  }
  __builtin_memset(less_one + count, 0, sizeof(uint16_t) * size_t(kBlock - count));
  return count;
}

void restore_nonzero(const uint16_t* less_one, const uint8_t* mask, uint16_t* codes) {
  for (int i = 0; i < kBlock / 8; ++i) {
    expand8(less_one, mask[i], 1, codes + 8 * i);
    less_one += count_ones(mask[i]);
  }
}
