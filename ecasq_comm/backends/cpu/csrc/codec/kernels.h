// The kernels that exist once for each instruction set. Each works on one block, in L1.
#pragma once

#include "format.h"
#include "lookahead.h"

namespace ecasq {

// A kernel may read or overwrite this many words past those it takes from or gives to a stream.
constexpr int kStreamSlack = 16;
// A block moves at most one word for each value's symbol and one for its raw bits.
constexpr int kBlockWords = 2 * kBlock;

// The histogram, as in backends/reference/histograms.py.
constexpr int kBins = 320, kLowestOctave = -12, kShortestRun = 16;

struct BlockScale {
  float sum, peak, least;  // of magnitudes; the peak is NaN if any value is
};

// The random word for place i is (places[i] ^ toggle) + offset.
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
  // By context, and by the low byte of the cell or of the symbol beyond kCore.
  CellEntry cells[kContexts * 256];
  // If it is `small`, the same again in a form that fits in twelve 512-bit registers: each cell's
  // place in the table, and the two words of that place's entry.
  uint8_t places[256];
  uint32_t words[2][64];
  bool small;
  int contexts;
  float cells_per_unit;
  float dither;  // in cells for each unit of a centred draw
};

struct alignas(64) EncodeLanes {
  int32_t states[kMaxLanes];
  float error[16], energy[16];  // partial sums, in cells²
  uint16_t* cursor;             // moves down
  int lanes;
};

// For each context and slot: symbol << 24 | frequency << 12 | the slot's distance from the symbol's
// start.
struct alignas(64) DecodeTable {
  int32_t slots[kContexts * kTotal + 16];
  int contexts;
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

constexpr int kProbed = 64;  // PROBED of backends/reference/rice.py

struct Rounded {
  float variance;  // of rounding the first kProbed values without dither, in steps²
  float energy;
};

struct Tally {
  int sum, zeros;
};

// Codes lie in arrays of kBlock. Kernels may read or write kSlack bytes past the end of any other.
constexpr int kSlack = 64;

// Uneven levels. By cell + kTableCells, for the level at or below the cell:
// its place in cells << 16 | the gap to the next << 8 | its symbol's low byte.
constexpr int kTableCells = 256;
struct RoundingTable {
  int32_t below[2 * kTableCells];
  int lowest, highest;  // of the listed levels
  float dither;         // in cells for each unit of a centred draw
};

// Uneven levels in cells, by symbol + kListed.
struct LevelTable {
  int32_t levels[2 * kListed + 1];
};

struct RiceKernels {
  Rounded (*round)(const float* x, float scale, Draws draws, uint16_t* codes);
  // Its variance is the squared error of the first `length` values, in cells².
  Rounded (*round_to_table)(const float* x, int length, float scale, const RoundingTable& table,
                            Draws draws, uint16_t* codes);
  void (*levels_of)(const uint16_t* codes, const LevelTable& table, Draws draws, int32_t* levels);
  Tally (*tally)(const uint16_t* codes, int limit);  // the sum is of codes cut off at the limit
  uint64_t (*quads)(const uint16_t* codes);
  // To and from k planes of `stride` bytes and a block of high parts. True if any may be kEscape.
  bool (*split)(const uint16_t* codes, int k, int stride, uint8_t* planes, uint8_t* highs);
  bool (*join)(const uint8_t* planes, const uint8_t* highs, int k, int stride, uint16_t* codes);
  void (*keep_quads)(uint8_t* highs, uint64_t mask);
  void (*restore_quads)(const uint8_t* highs, uint64_t mask, uint8_t* all);
  int (*keep_nonzero)(const uint16_t* codes, uint8_t* mask, uint16_t* less_one);
  void (*restore_nonzero)(const uint16_t* less_one, const uint8_t* mask, uint16_t* codes);
  // `queue` starts with the high parts, and has room for one byte for each bit of their planes.
  int (*to_unary)(uint8_t* queue, int count, uint8_t* bits, Lookahead& ahead);
  void (*from_unary)(const uint8_t* bits, int length, uint8_t* queue, Lookahead& ahead);
  // The places of kEscape among the first `count` of a block of high parts. Returns their number.
  int (*escapes)(const uint8_t* highs, int count, uint8_t* places);
  int (*ones)(const uint8_t* bits, int begin, int end);
  // sum = before + terms, on a moderate scale. `before` may be null, or `sum`.
  void (*add)(const uint16_t* codes, Draws draws, bool dithered, float step, const float* before,
              float* sum);
};

struct Kernels {
  const char* name;
  const RiceKernels* rice;
  BlockScale (*scan)(const float* x);
  float (*glance)(const void* run, Dtype dtype);  // the sum that `scan` gives for kShortestRun
  void (*bin)(const float* run, float scale, int32_t* slots);
  void (*widen)(const uint16_t* x, Dtype dtype, float* out);
  void (*downcast)(const float* x, Dtype dtype, bool saturate, Draws draws, uint16_t* out);
  void (*shortest_paths)(const HalfLine& line, int need, float charge, float* best, int* previous);
  void (*encode)(const float* x, int count, float scale, const EncodeTable& table, Draws draws,
                 EncodeLanes& lanes, const void* ahead);
  void (*spread)(const RansTable& table, DecodeTable& out);
  void (*decode)(const DecodeTable& table, int count, Draws draws, DecodeLanes& lanes,
                 int32_t* levels, const void* ahead);
  // As RiceKernels::add. `dither` is for each unit of a centred draw.
  void (*add)(const int32_t* levels, Draws draws, float dither, float unit, const float* before,
              float* sum);
  uint32_t (*checksum)(const uint8_t* words, size_t count);
};

extern const RiceKernels kPortableRice, kAvx2Rice;
extern const Kernels kPortableKernels, kAvx2Kernels, kAvx512Kernels;

}  // namespace ecasq
