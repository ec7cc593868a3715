// From levels to the sum of frames, bit for bit as in format/sums.py.
#pragma once

#include "blocks.h"

namespace ecasq {

struct Sum {
  double weight;
  bool saturate, first;
};

template <class T>
T the_nan() {
  using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  return bits_as<T>(std::numeric_limits<Bits>::max());
}

// A level decodes to level · factor · power.
template <class T>
struct Unit {
  T factor, power;

  Unit(int index, double weight) {
    const int exponent = index >> 3;
    factor = T(kMantissas[index & 7] * weight) * T(two_to(exponent >> 1));
    power = T(two_to(exponent - (exponent >> 1)));
  }

  // Terms on this scale can neither overflow a finite sum nor be subnormal, so one factor serves
  // for two, and nothing needs to saturate.
  bool is_moderate() const {
    return std::is_same_v<T, float> && factor * power > 0x1p-80f && factor * power < 0x1p80f;
  }
};

// sum = before + terms. `before` may be null, or `sum`.
template <class T>
void add_levels(const Kernels& kernels, const int32_t* levels, Draws draws, float dither,
                Unit<T> unit, bool saturate, const T* before, T* sum) {
  dither *= 0x1p-32f;
  if constexpr (std::is_same_v<T, float>) {
    if (unit.is_moderate()) {
      return kernels.add(levels, draws, dither, unit.factor * unit.power, before, sum);
    }
  }
  static constexpr T kZeros[kBlock] = {};
  if (!before) before = kZeros;
  const T limit = saturate ? std::numeric_limits<T>::max() : std::numeric_limits<T>::infinity();
  for (int i = 0; i < kBlock; ++i) {
    const T level = T(levels[i]) + T(word_of(draws, i)) * dither;
    const T total = level * unit.factor * unit.power + before[i];
    sum[i] = total != total ? the_nan<T>() : std::clamp(total, -limit, limit);
  }
}

inline void downcast_block(const Kernels& kernels, const float* sum, const Generator& generator,
                           bool saturate, const Blocks& out, size_t block) {
  alignas(64) uint16_t spare[kBlock];
  uint16_t* halves = out.padded(block, spare);
  kernels.downcast(sum, out.dtype, saturate, generator.of(block), halves);
  out.write_back(block, halves);
}

// `sums` is fp32, with blocks as long as those of `out`.
inline void downcast(const Kernels& kernels, const Blocks& sums, uint32_t key, bool saturate,
                     const Blocks& out, int threads) {
  if (sums.dtype != Dtype::kFloat32 || sums.count != out.count || width_of(out.dtype) != 2) {
    throw std::invalid_argument("the sums do not match the output");
  }
  const Generator generator = Generator::for_downcast(key);
  parallel_ranges(out.count, threads, [&](size_t begin, size_t end) {
    alignas(64) float spare[kBlock];
    for (size_t b = begin; b < end; ++b) {
      downcast_block(kernels, sums.padded(b, spare), generator, saturate, out, b);
    }
  });
}

}  // namespace ecasq
