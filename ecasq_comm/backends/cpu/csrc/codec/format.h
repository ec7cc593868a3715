// The format's constants and fields, as in ecasq_comm/format/, where each has its reason.
//
// Files under kernels/ are compiled with vector flags and include this one. The linker may keep any
// copy of an inline function, so all functions here are static, and no library header with inline
// code may be added.
#pragma once

#include <cstddef>
#include <cstdint>

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "frames are little-endian");

namespace ecasq {

constexpr int kFormatVersion = 2;
constexpr int kBlock = 256;
constexpr int kCellsPerStep = 4, kCell = -16;  // the last is a cell's step index, less the step's
constexpr float kDitherUnit = 0.25f;
constexpr float kMantissas[8] = {0x1p+0f,        0x1.172b84p+0f, 0x1.306fep+0f,  0x1.4bfdaep+0f,
                                 0x1.6a09e6p+0f, 0x1.8ace54p+0f, 0x1.ae89fap+0f, 0x1.d5818ep+0f};

enum class Dtype { kFloat32, kFloat16, kBfloat16, kFloat64 };
enum Mode : uint8_t { kRans = 0, kRice = 3 };

struct Prefix {
  uint8_t version, mode;
  uint16_t layout;
  uint32_t key;
};

struct Noise {
  uint32_t low, high;
  bool flip;
};

// format/rans.py

constexpr int kMaxClasses = 62;
constexpr int kZeroBlock = 0, kNanBlock = 1, kFirstClass = 2;
constexpr int kMinStep = -80, kMaxStep = 96;
constexpr int kCore = 64;
constexpr int kMaxGap = 16;
constexpr int kMaxSymbol = 120;
constexpr int kContextBits = 2, kContexts = 1 << kContextBits;
constexpr int kPrecision = 12;
constexpr int kTotal = 1 << kPrecision;
constexpr int kStateFloor = 1 << 15;
constexpr int kMaxLanes = 64;

struct RansHeader {
  Prefix prefix;
  uint32_t low, high;
  uint16_t weight, chunk_blocks;
  uint8_t classes, lanes, flip, unused;
};

struct TableHead {
  int8_t step, first;
  uint8_t count;
  uint8_t dither : 7, has_contexts : 1;  // not in version 1
};

struct ClassEntry {
  int16_t exponent;
  TableHead tables[2];
};

static_assert(sizeof(RansHeader) == 24 && sizeof(ClassEntry) == 10);

struct RansTable {
  int step, count, contexts, dither;
  int8_t symbols[2 * kMaxSymbol + 1];
  uint16_t frequencies[kContexts][2 * kMaxSymbol + 1];
};

// format/rice.py

constexpr int kGroup = 16, kGroupValues = kGroup * kBlock;
constexpr int kEscape = 10, kMaxEscapeBits = 16;
constexpr int kListed = 32;
constexpr int kEmpty = 0, kQuads = 1, kPlain = 2, kNonzero = 17, kNan = 31;
constexpr int kMaxK = kNonzero - kPlain - 1;
constexpr int kHeadBytes = 5, kOffsetBias = 64, kTopBias = 2048;

struct RiceHeader {
  Prefix prefix;
  uint32_t low, high;
  int16_t step;
  uint8_t phase, flip, tables, unused[3];
};

struct RiceTable {
  int16_t cell;
  uint8_t dither, unused;
  uint8_t levels[2][kListed];
};

struct GroupHead {
  uint64_t offset : 9, top : 12, choice_bits : 4, least_mode : 5, mode_bits : 3, dither : 2,
      escape_bits : 5;
};

static_assert(sizeof(RiceHeader) == 24 && sizeof(RiceTable) == 68 && sizeof(GroupHead) == 8);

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
