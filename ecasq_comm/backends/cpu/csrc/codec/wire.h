// The format's constants, as in backends/wire.py, where each has its reason.
//
// Files under kernels/ are compiled with vector flags and include this one. The linker may keep any
// copy of an inline function, so all functions here are static, and no library header with inline
// code may be added.
#pragma once

#include <cstddef>
#include <cstdint>

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "frames are little-endian");

namespace ecasq {

constexpr int kFormatVersion = 1;
constexpr int kBlock = 256;
constexpr int kMaxClasses = 62;
constexpr int kZeroBlock = 0, kNanBlock = 1, kFirstClass = 2;
constexpr int kMinRung = -80, kMaxRung = 96;
constexpr int kCellsPerStep = 4;
constexpr int kCore = 64;
constexpr int kMaxGap = 16;
constexpr int kMaxSymbol = 120;
constexpr int kPrecision = 12;
constexpr int kTotal = 1 << kPrecision;
constexpr int kStateFloor = 1 << 15;
constexpr int kMaxLanes = 64;
constexpr float kMantissas[8] = {0x1p+0f,        0x1.172b84p+0f, 0x1.306fep+0f,  0x1.4bfdaep+0f,
                                 0x1.6a09e6p+0f, 0x1.8ace54p+0f, 0x1.ae89fap+0f, 0x1.d5818ep+0f};

enum class Dtype { kFloat32, kFloat16, kBfloat16, kFloat64 };

struct Header {
  uint8_t version, mode, classes, lanes;
  uint32_t key;
  uint16_t weight, chunk_blocks;
};

struct TableHead {
  int8_t rung, first;
  uint8_t count;
};

struct ClassEntry {
  int16_t exponent;
  TableHead tables[2];
};

static_assert(sizeof(Header) == 12 && sizeof(ClassEntry) == 8);

struct Table {
  int rung, count;
  int8_t symbols[2 * kMaxSymbol + 1];
  uint16_t frequencies[2 * kMaxSymbol + 1];
};

struct Noise {
  uint32_t low, high;
  bool flip;
};

template <class To, class From>
static inline To bits_as(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

template <class Word>
static inline Word mix(Word x) {
  x = (x ^ (x >> 16)) * 0x21F0AAADu;
  x = (x ^ (x >> 15)) * 0x735A2D97u;
  return x ^ (x >> 15);
}

// For a whole number of steps less one, as a float's bits: the symbol of that level.
template <class Int>
static inline Int tail_symbol(Int bits) {
  return (bits >> 21) - 4 * 131 + kCore + 1;
}

// For a symbol's magnitude beyond kCore: its number of raw bits, and its level in cells.
template <class Int>
static inline Int tail_width(Int symbol) {
  return ((symbol - (kCore + 1)) >> 2) + 2;
}

template <class Int>
static inline Int tail_level(Int symbol, Int width, Int raw) {
  return (((4 + ((symbol - (kCore + 1)) & 3)) << width) + raw + 1) * kCellsPerStep;
}

}  // namespace ecasq
