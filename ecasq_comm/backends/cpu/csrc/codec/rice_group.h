// One group of blocks, from values to bytes, while it stays in cache: `Writer._code` of
// backends/reference/rice.py.
#pragma once

#include <array>

#include "rice_modes.h"
#include "steering.h"

namespace ecasq {

// Uneven levels, with a way to find the one below a value.
struct Uneven {
  explicit Uneven(const RiceTable& listed);
  int symbol_below(int cell) const;

  RiceTable table;
  int lowest, highest;  // of the listed levels
  int8_t below[512];    // by cell + 256
};

// What all groups of a frame share.
struct RiceJob {
  Blocks part;
  RiceHeader header;
  int cap;
  std::vector<Uneven> tables;
  std::vector<std::array<int, 3>> uneven;  // a kind of block, and its coarse and its fine choice
};

class GroupWriter {
 public:
  explicit GroupWriter(const Kernels& kernels) : kernels_(kernels), rice_(*kernels.rice) {}

  // Takes the group's values, and returns their forecast. `next` is the group that follows it.
  Load scan(const RiceJob& job, size_t group, size_t next);
  // Returns the bytes that it takes. This may be done several times.
  int code(int offset, const Generator& generator);
  // These two are for the latest coding.
  void emit(uint8_t* out) const;
  void keep_codes() const;

  int values = 0;
  double error = 0, energy = 0;

 private:
  int choose(int offset);
  bool round(int place, int unit, Draws draws);
  void round_to_table(int place, const Uneven& uneven, Draws draws);
  const float* in_steps(int place, int unit, float& scale);
  void lay_out(int place, int guess);
  void write_head(int offset, int top);
  void write_unary();

  const Kernels& kernels_;
  const RiceKernels& rice_;
  const RiceJob* job_ = nullptr;
  size_t first_ = 0, next_ = 0;  // blocks
  int blocks_ = 0;
  bool silent_ = false;  // all its values are zero
  Scale scales_[kGroup];
  const float* floats_[kGroup];
  int choices_[kGroup], modes_[kGroup];
  bool dithered_[kGroup];
  int head_size_, masks_size_, planes_size_, unary_size_, queued_, escapes_, escape_bits_;

  Sent sent_;
  alignas(64) uint16_t codes_[kGroup][kBlock];
  alignas(64) uint8_t head_[kHeadBytes + kDescriptorBytes + kSlack], masks_[kMaskBytes + kSlack];
  alignas(64) uint8_t planes_[kPlaneBytes + kSlack], unary_[kUnaryBytes + kSlack];
  alignas(64) uint8_t queue_[kQueueBytes + kBlock + kSlack];
  uint16_t rests_[kGroupValues];
  alignas(64) float spare_[kGroup][kBlock], normalized_[kBlock];
};

}  // namespace ecasq
