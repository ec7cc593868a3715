// The blocks of a flat array, their draws, and the order in which they are coded.
#pragma once

#include <algorithm>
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

inline int code_width(int classes) {
  return 32 - __builtin_clz(unsigned(classes + kFirstClass - 1));
}

inline size_t code_words(size_t blocks, int classes) {
  const size_t per_word = 32 / code_width(classes);
  return (blocks + per_word - 1) / per_word;
}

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

// A level decodes to level · factor · power.
template <class T>
struct CellValue {
  T factor, power;
  CellValue(int exponent, int rung, double weight) {
    const Power halves(exponent + (rung >> 3) - 2);
    factor = T(kMantissas[rung & 7] * weight) * T(halves.first), power = T(halves.second);
  }
};

// Decodes the blocks that have no class. Zeros change a sum only if they are its `first` term.
template <class T>
void fill_idle(const Blocks& total, const std::vector<uint8_t>& codes, bool first, int threads) {
  using Bits = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  const T nan = bits_as<T>(std::numeric_limits<Bits>::max());
  parallel_ranges(total.count, threads, [&](size_t begin, size_t end) {
    for (size_t b = begin; b < end; ++b) {
      if (codes[b] == kNanBlock) std::fill_n(total.at<T>(b), total.lengths[b], nan);
      if (codes[b] == kZeroBlock && first) std::fill_n(total.at<T>(b), total.lengths[b], T{});
    }
  });
}

class Generator {
 public:
  explicit Generator(Noise noise) : noise_(noise) {
    for (uint32_t place = 0; place < kBlock; ++place) places_[place] = hash(place);
  }

  // ~(a + b) = ~a - b, so flipping costs the kernels nothing.
  Draws of(size_t block) const {
    const uint32_t counter = kBlock + 2 * uint32_t(block);
    const uint32_t toggle = hash(counter), offset = hash(counter + 1);
    return noise_.flip ? Draws{places_, ~toggle, 0 - offset} : Draws{places_, toggle, offset};
  }

 private:
  uint32_t hash(uint32_t counter) const { return mix(mix(counter + noise_.low) ^ noise_.high); }

  alignas(64) uint32_t places_[kBlock];
  Noise noise_;
};

// The coded blocks class by class, as in Preamble.schedule of backends/reference/body.py.
struct Schedule {
  std::vector<uint32_t> order;
  std::vector<uint8_t> tables;     // for each entry of `order`: twice its class, plus 1 if fine
  size_t bounds[kMaxClasses + 1];  // where each class begins in `order`

  void sort(const std::vector<uint8_t>& codes, int classes) {
    size_t next[kFirstClass + kMaxClasses] = {};
    for (uint8_t code : codes) ++next[code];
    bounds[0] = 0;
    for (int c = 0; c < classes; ++c) {
      bounds[c + 1] = bounds[c] + next[kFirstClass + c];
      next[kFirstClass + c] = bounds[c];
    }
    order.resize(bounds[classes]);
    tables.resize(order.size());
    for (size_t b = 0; b < codes.size(); ++b) {
      if (codes[b] >= kFirstClass) order[next[codes[b]]++] = uint32_t(b);
    }
  }

  void share(const Header& header, const ClassEntry* entries) {
    for (uint32_t c = 0; c < header.classes; ++c) {
      const size_t count = bounds[c + 1] - bounds[c];
      const size_t fine = entries[c].tables[1].count ? count * header.weight >> 16 : 0;
      size_t turn = count ? mix(header.key ^ c) % count : 0;
      for (size_t i = bounds[c]; i < bounds[c + 1]; ++i) {
        tables[i] = uint8_t(2 * c + (turn < fine));
        if (++turn == count) turn = 0;
      }
    }
  }

  size_t chunks(const Header& header) const {
    return (order.size() + header.chunk_blocks - 1) / header.chunk_blocks;
  }
};

}  // namespace ecasq
