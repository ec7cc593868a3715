// Kernels on plain values: scales, conversions and the checksum.

// Sums in 16 columns and then by halves, whatever the width, so that all give the same bits.
BlockScale scan(const float* x) {
  typedef float F4 __attribute__((vector_size(16)));
  typedef int32_t I4 __attribute__((vector_size(16)));
  constexpr int kVectors = 16 / kWidth;
  F sums[kVectors] = {};
  I peaks[kVectors] = {};  // as integers, NaN is the largest
  for (int row = 0; row < kBlock; row += 16) {
    for (int v = 0; v < kVectors; ++v) {
      const I bits = magnitude_bits(load<F>(x + row + v * kWidth));
      sums[v] += F(bits);
      peaks[v] = larger(peaks[v], bits);
    }
  }
  F4 s[4];
  I4 p[4];
  __builtin_memcpy(s, sums, sizeof s);
  __builtin_memcpy(p, peaks, sizeof p);
  const F4 sum = (s[0] + s[2]) + (s[1] + s[3]);
  const I4 peak = larger(larger(p[0], p[2]), larger(p[1], p[3]));
  return {(sum[0] + sum[2]) + (sum[1] + sum[3]),
          bits_as<float>(larger(larger(peak[0], peak[2]), larger(peak[1], peak[3])))};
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
  for (int i = 0; i < kBlock; i += kWidth) {
    const H half = load<H>(x + i);
    store(out + i,
          dtype == Dtype::kFloat16 ? widen_half(half) : F(__builtin_convertvector(half, U) << 16));
  }
}

void narrow(const float* x, Dtype dtype, Draws draws, uint16_t* out) {
  const I limit = I{} + (dtype == Dtype::kFloat16 ? 0x477FE000 : 0x7F7F0000);
  const I least_normal = I{} + (113 << 23);  // of fp16
  for (int i = 0; i < kBlock; i += kWidth) {
    const F value = load<F>(x + i);
    const I whole = magnitude_bits(value), bits = whole < limit ? whole : limit;
    I rounded = (bits + (draw(draws, i) >> 8)) >> 16;
    if (dtype == Dtype::kFloat16) {
      const I subnormal = round_nearest(F(bits < least_normal ? bits : least_normal) * 0x1p37f);
      rounded =
          ((bits < least_normal ? subnormal : bits - (112 << 23)) + (draw(draws, i) >> 11)) >> 13;
    }
    rounded = whole > 0x7F800000 ? I{} + 0x7FFF : rounded | ((value < 0.0f) & 0x8000);
    store(out + i, __builtin_convertvector(rounded, H));
  }
}

void add(const int32_t* levels, float factor, float power, bool first, float* total) {
  const float whole = factor * power;
  if (is_moderate(whole)) {
    for (int i = 0; i < kBlock; i += kWidth) {
      const F term = to_float(load<I>(levels + i)) * whole;
      store(total + i, first ? term : term + load<F>(total + i));
    }
    return;
  }
  const F limit = F{} + __FLT_MAX__;
  for (int i = 0; i < kBlock; i += kWidth) {
    const F sum =
        to_float(load<I>(levels + i)) * factor * power + (first ? F{} : load<F>(total + i));
    store(total + i, sum > limit ? limit : sum < -limit ? -limit : sum);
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
