// The blocks of a flat array, their draws, and the sizes of steps.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <limits>
#include <stdexcept>
#include <vector>

#include "kernels.h"
#include "parallel.h"

namespace ecasq {

inline size_t width_of(Dtype dtype) {
  return dtype == Dtype::kFloat64 ? 8 : dtype == Dtype::kFloat32 ? 4 : 2;
}

inline int round_up(int count, int power_of_two) {
  return (count + power_of_two - 1) & -power_of_two;
}

inline int bit_length(uint32_t x) { return x ? 32 - __builtin_clz(x) : 0; }

struct Blocks {
  uint8_t* data;
  Dtype dtype;
  const int64_t* starts;
  const int32_t* lengths;
  size_t count;

  template <class T>
  T* at(size_t block) const {
    return reinterpret_cast<T*>(data + size_t(starts[block]) * width_of(dtype));
  }

  void check(size_t bytes) const {
    const int64_t values = int64_t(bytes / width_of(dtype));
    bool inside = count <= UINT32_MAX;
    for (size_t b = 0; b < count; ++b) {
      inside &= (starts[b] >= 0) & (lengths[b] > 0) & (lengths[b] <= kBlock) &
                (starts[b] <= values - lengths[b]);
    }
    if (!inside) throw std::invalid_argument("a block lies outside its tensor");
  }

  // A whole block of T: the array's own memory, or for a short block `spare`, padded with zeros.
  template <class T>
  T* padded(size_t block, T* spare) const {
    if (lengths[block] == kBlock) return at<T>(block);
    std::fill(std::copy_n(at<T>(block), lengths[block], spare), spare + kBlock, T{});
    return spare;
  }

  // Completes a write to what `padded` returned.
  template <class T>
  void write_back(size_t block, const T* values) const {
    if (lengths[block] != kBlock) std::copy_n(values, lengths[block], at<T>(block));
  }

  // Prefetches the entries of `starts` and `lengths` that `look_ahead` and the coders will read.
  void fetch_places(size_t first, size_t blocks) const {
    const size_t last = std::min(first + blocks, count) - 1;
    for (size_t b : {first, (first + last) / 2, last}) {
      __builtin_prefetch(starts + b), __builtin_prefetch(lengths + b);
    }
  }

  void look_ahead(size_t first, size_t blocks, Lookahead& ahead) const {
    const size_t bytes = kBlock * width_of(dtype);
    for (size_t b = first; b < std::min(first + blocks, count); ++b) ahead.add(at<void>(b), bytes);
  }

  // For any dtype but fp64.
  const float* floats(size_t block, const Kernels& kernels, float* spare) const {
    if (dtype == Dtype::kFloat32) return padded(block, spare);
    uint16_t halves[kBlock];
    kernels.widen(padded(block, halves), dtype, spare);
    return spare;
  }
};

// 2^exponent as two factors, each a normal number even where the whole is not.
struct Power {
  double first, second;
  explicit Power(int exponent)
      : first(std::ldexp(1.0, exponent >> 1)),
        second(std::ldexp(1.0, exponent - (exponent >> 1))) {}
};

// For exponents within the range of normal numbers.
inline double two_to(int exponent) { return bits_as<double>(uint64_t(1023 + exponent) << 52); }
inline double step_size(int index) { return kMantissas[index & 7] * two_to(index >> 3); }
inline float reciprocal(int index) {
  static constexpr auto kInverses = [] {
    std::array<float, 8> inverses = {};
    for (size_t i = 0; i < 8; ++i) inverses[i] = 1.0f / kMantissas[i];
    return inverses;
  }();
  return float(kInverses[index & 7] * two_to(-(index >> 3)));
}

// What turns squared steps into the units of the running sums; see STATS_EXPONENT.
inline double squared_unit(int index) {
  const double size = step_size(std::clamp(index, -8 * 450, 8 * 450));
  return size * size;
}

// format/draws.py. Read as signed numbers, the words of a `centred` generator are (u - ½) · 2^32.
class Generator {
 public:
  static Generator centred(Noise noise) { return Generator(noise, 1); }
  static Generator for_downcast(uint32_t key) { return Generator({key, 0x16B175, false}, 0); }

  // -(a + b) = ~a + 1 - b, so flipping costs the kernels nothing.
  Draws of(size_t block) const {
    const uint32_t counter = kBlock + 2 * uint32_t(block);
    const uint32_t toggle = hash(counter) & ~odd_, offset = hash(counter + 1) & ~odd_;
    return noise_.flip ? Draws{places_, ~toggle, 1 - offset} : Draws{places_, toggle, offset};
  }

  // Of several blocks at once, so that the hashes overlap and no kernel waits for one.
  template <size_t kCount>
  void of_blocks(size_t first, Draws (&draws)[kCount]) const {
    for (size_t i = 0; i < kCount; ++i) draws[i] = of(first + i);
  }

 private:
  Generator(Noise noise, uint32_t odd) : noise_(noise), odd_(odd) {
    for (uint32_t place = 0; place < kBlock; ++place) places_[place] = hash(place) | odd;
  }

  uint32_t hash(uint32_t counter) const { return mix(mix(counter + noise_.low) ^ noise_.high); }

  alignas(64) uint32_t places_[kBlock];
  Noise noise_;
  uint32_t odd_;
};

inline int32_t word_of(Draws draws, int place) {
  return int32_t((draws.places[place] ^ draws.toggle) + draws.offset);
}

}  // namespace ecasq
