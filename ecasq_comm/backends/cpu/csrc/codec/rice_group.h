// One group of blocks, from values to bytes, while it stays in cache: `Writer._code` of
// backends/reference/rice.py.
#pragma once

#include <array>

#include "rice_modes.h"
#include "steering.h"

namespace ecasq {

struct Uneven {
  explicit Uneven(const RiceTable& listed);

  RiceTable table;
  RoundingTable rounding;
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

  // Takes the group's values, and returns their forecast. `next` is the group that follows it,
  // and `out` is where it will be written.
  Load scan(const RiceJob& job, size_t group, size_t next, const uint8_t* out);
  // Returns the bytes that it takes. This may be done several times.
  int code(int offset, const Generator& generator);
  // These two are for the latest coding.
  void emit(uint8_t* out) const;
  void keep_codes() const;

  int values = 0;
  double error = 0, energy = 0;

 private:
  int choose(int offset);
  int round(int place, int step, Draws draws);
  void assess(int place, int unit, bool even);
  const float* in_steps(int place, int unit, float& scale);
  void lay_out(int place);
  void write_head(int offset, int top);
  void write_unary();

  const Kernels& kernels_;
  const RiceKernels& rice_;
  const RiceJob* job_ = nullptr;
  size_t first_ = 0;  // block
  int blocks_ = 0;
  bool silent_ = false;  // all its values are zero
  Scale scales_[kGroup];
  const float* floats_[kGroup];
  int choices_[kGroup], modes_[kGroup];
  Rounded rounded_[kGroup];
  bool dithered_[kGroup];
  int head_size_ = 0, masks_size_ = 0, planes_size_ = 0, unary_size_ = 0;
  int queued_ = 0, escapes_ = 0, escape_bits_ = 0;

  Lookahead ahead_;
  Sent sent_[kGroup];
  alignas(64) uint16_t codes_[kGroup][kBlock];
  alignas(64) uint8_t head_[kHeadBytes + kDescriptorBytes + kSlack], masks_[kMaskBytes + kSlack];
  alignas(64) uint8_t planes_[kPlaneBytes + kSlack], unary_[kUnaryBytes + kSlack];
  alignas(64) uint8_t queue_[kQueueBytes + kBlock + kSlack];
  uint16_t rests_[kGroupValues];
  alignas(64) float spare_[kGroup][kBlock], normalized_[kBlock];
};

}  // namespace ecasq
