// The kernels that exist once for each instruction set. Each works on one block, in L1.
#pragma once

#include "wire.h"

namespace ecasq {

// A kernel may read or overwrite this many words past those it takes from or gives to a stream.
constexpr int kStreamSlack = 16;
// A block moves at most one word for each value's symbol and one for its raw bits.
constexpr int kBlockWords = 2 * kBlock;

// The histogram, as in backends/reference/survey.py.
constexpr int kBins = 320, kLowestOctave = -12, kShortestRun = 16;

struct BlockScale {
  float sum, peak;  // of magnitudes; the peak is NaN if any value is
};

// The draw for place i is ((places[i] ^ toggle) + offset) >> 8.
struct Draws {
  const uint32_t* places;
  uint32_t toggle, offset;
};

// All that rounding and coding need to know of a cell, so that a value costs one look-up.
struct CellEntry {
  uint16_t lower_frequency, upper_frequency;
  uint32_t gap : 8, upper_start : 16;
  int32_t lower : 8;
};

struct alignas(64) EncodeTable {
  CellEntry cells[256];  // by the low byte of the cell, or of the symbol beyond kCore
  // If it is `small`, the same again in a form that fits in twelve 512-bit registers: each cell's
  // place in the table, and the two words of that place's entry.
  uint8_t places[256];
  uint32_t words[2][64];
  bool small;
  float cells_per_unit;
  float cell_value;  // what a receiver multiplies levels by, if the encoder is to do so too
};

struct alignas(64) EncodeLanes {
  int32_t states[kMaxLanes];
  float error[16], energy[16];  // partial sums, in cells²
  uint16_t* cursor;             // moves down
  int lanes;
};

// For each slot: symbol << 24 | frequency << 12 | the slot's distance from the symbol's start.
struct alignas(64) DecodeTable {
  int32_t slots[kTotal + 16];
};

struct alignas(64) DecodeLanes {
  int32_t states[kMaxLanes];
  const uint8_t* cursor;
  int lanes;
};

// One sign of one class. Arrays are padded with zeros so that vectors may run past kCore.
struct HalfLine {
  static constexpr int kLength = kCore + 1 + kMaxGap;
  float excess[kLength], above[kLength];
};

// Terms on this scale can neither overflow a finite sum nor be subnormal, so one factor serves for
// two, and nothing needs to saturate.
static inline bool is_moderate(float cell_value) {
  return cell_value > 0x1p-100f && cell_value < 0x1p80f;
}

// `ahead` is the memory of a block that comes soon. Blocks are coded class by class, in an order
// that hardware cannot foresee. `kept`, unless null, gets what the block will decode to; it may be
// x.
struct Kernels {
  const char* name;
  BlockScale (*scan)(const float* x);
  void (*bin)(const float* run, float scale, int32_t* slots);
  void (*widen)(const uint16_t* x, Dtype dtype, float* out);
  void (*narrow)(const float* x, Dtype dtype, Draws draws, uint16_t* out);
  void (*shortest_paths)(const HalfLine& line, int need, float charge, float* best, int* previous);
  void (*encode)(const float* x, int count, float scale, const EncodeTable& table, Draws draws,
                 EncodeLanes& lanes, const void* ahead, float* kept);
  void (*spread)(const Table& table, DecodeTable& out);
  void (*decode)(const DecodeTable& table, int count, DecodeLanes& lanes, int32_t* levels,
                 const void* ahead);
  void (*add)(const int32_t* levels, float factor, float power, bool first, float* total);
  uint32_t (*checksum)(const uint8_t* words, size_t count);
};

extern const Kernels kPortableKernels, kAvx2Kernels, kAvx512Kernels;

}  // namespace ecasq
