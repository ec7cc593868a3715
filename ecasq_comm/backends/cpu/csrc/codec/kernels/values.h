// Kernels on plain values: scales, conversions and the checksum.

typedef float F4 __attribute__((vector_size(16)));
typedef int32_t I4 __attribute__((vector_size(16)));
constexpr int kColumnVectors = 16 / kWidth;

// Combines 16 columns by halves, whatever the width, so that all widths give the same bits.
template <class Four, class V, class Combine>
inline auto by_halves(const V (&columns)[kColumnVectors], Combine combine) {
  Four c[4];
  __builtin_memcpy(c, columns, sizeof c);
  const Four four = combine(combine(c[0], c[2]), combine(c[1], c[3]));
  const Four two = combine(four, Four{four[2], four[3], four[2], four[3]});
  return combine(two, Four{two[1], two[1], two[1], two[1]})[0];
}

inline float column_sum(const F (&columns)[kColumnVectors]) {
  return by_halves<F4>(columns, [](F4 a, F4 b) { return a + b; });
}

BlockScale scan(const float* x) {
  F sums[kColumnVectors] = {};
  I peaks[kColumnVectors] = {}, least[kColumnVectors];  // as integers, NaN is the largest
  for (I& each : least) each = I{} + 0x7FFFFFFF;
#pragma GCC unroll 4
  for (int row = 0; row < kBlock; row += 16) {
    for (int v = 0; v < kColumnVectors; ++v) {
      const I bits = magnitude_bits(load<F>(x + row + v * kWidth));
      sums[v] += F(bits);
      peaks[v] = larger(peaks[v], bits), least[v] = smaller(least[v], bits);
    }
  }
  return {column_sum(sums), bits_as<float>(by_halves<I4>(peaks, larger<I4>)),
          bits_as<float>(by_halves<I4>(least, smaller<I4>))};
}

inline F widened(const uint16_t* x, Dtype dtype) {
  const H half = load<H>(x);
  return dtype == Dtype::kFloat16 ? widen_half(half) : F(U(widen_bits(half)) << 16);
}

float glance(const void* run, Dtype dtype) {
  F columns[kColumnVectors];
  for (int v = 0; v < kColumnVectors; ++v) {
    columns[v] = F(magnitude_bits(
        dtype == Dtype::kFloat32 ? load<F>(static_cast<const float*>(run) + v * kWidth)
                                 : widened(static_cast<const uint16_t*>(run) + v * kWidth, dtype)));
  }
  return column_sum(columns);
}

// Slots are 2 · (bin + 1) + sign, and the first two take what counts as zero.
void bin(const float* run, float scale, int32_t* slots) {
  for (int i = 0; i < kShortestRun; i += kWidth) {
    const F y = load<F>(run + i) * scale;
    const I place = larger((magnitude_bits(y) >> 19) - ((127 + kLowestOctave) << 4) + 1, I{});
    store(slots + i, 2 * (place < kBins ? place : I{} + kBins) + I(U(y) >> 31));
  }
}

void widen(const uint16_t* x, Dtype dtype, float* out) {
  for (int i = 0; i < kBlock; i += kWidth) store(out + i, widened(x + i, dtype));
}

template <bool kHalf>
inline void downcast_as(const float* x, int32_t limit, Draws draws, uint16_t* out) {
  const I least_normal = I{} + (113 << 23);  // of fp16
  for (int i = 0; i < kBlock; i += kWidth) {
    const F value = load<F>(x + i);
    const I whole = magnitude_bits(value), bits = smaller(whole, I{} + limit);
    I rounded = (bits + I(U(words(draws, i)) >> 16)) >> 16;
    if constexpr (kHalf) {
      const I subnormal = round_nearest(F(smaller(bits, least_normal)) * 0x1p37f);
      const I shifted = bits < least_normal ? subnormal : bits - (112 << 23);
      rounded = (shifted + I(U(words(draws, i)) >> 19)) >> 13;
    }
    rounded = whole > 0x7F800000 ? I{} + 0x7FFF : rounded | ((value < 0.0f) & 0x8000);
    store(out + i, low_halves(rounded));
  }
}

void downcast(const float* x, Dtype dtype, bool saturate, Draws draws, uint16_t* out) {
  if (dtype == Dtype::kFloat16) {
    return downcast_as<true>(x, saturate ? 0x477FE000 : 0x47800000, draws, out);
  }
  downcast_as<false>(x, saturate ? 0x7F7F0000 : 0x7F800000, draws, out);
}

void add(const int32_t* levels, Draws draws, float dither, float unit, const float* before,
         float* sum) {
  for (int i = 0; i < kBlock; i += kWidth) {
    const F term = (to_float(load<I>(levels + i)) + to_float(words(draws, i)) * dither) * unit;
    store(sum + i, before ? term + load<F>(before + i) : term);
  }
}

uint32_t checksum(const uint8_t* words, size_t count) {
  constexpr uint32_t kSalt = 0x9E3779B1u;
  U sums = {}, salts = U(lane_numbers() + 1) * kSalt;
  size_t i = 0;
  for (; i + kWidth <= count; i += kWidth, salts += kWidth * kSalt) {
    sums += mix(load<U>(words + 4 * i) + salts);
  }
  uint32_t sum = 0;
  for (int lane = 0; lane < kWidth; ++lane) sum += sums[lane];
  for (; i < count; ++i) sum += mix(load<uint32_t>(words + 4 * i) + uint32_t(i + 1) * kSalt);
  return sum;
}
