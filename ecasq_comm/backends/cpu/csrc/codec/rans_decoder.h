// rANS decoding, fused with the sum. A frame is untrusted: whatever its bytes, nothing is read
// outside it or written outside the blocks, and one that does not decode throws
// std::invalid_argument.
#pragma once

#include "rans_schedule.h"
#include "reader.h"
#include "sums.h"

namespace ecasq {

class RansDecoder {
 public:
  explicit RansDecoder(const Kernels& kernels) : kernels_(kernels) {}

  // `total` is fp32 or fp64.
  void add(const uint8_t* frame, size_t size, const Blocks& total, Sum how, int threads);

 private:
  void parse(const uint8_t* frame, size_t size, const Blocks& total);
  template <class T>
  void add_as(const Blocks& total, Sum how, int threads) const;
  template <class T>
  bool add_chunk(size_t chunk, const Blocks& total, const Generator& generator, Sum how) const;

  const Kernels& kernels_;
  RansHeader header_ = {};
  ClassEntry entries_[kMaxClasses] = {};
  std::vector<RansTable> tables_;  // two for each class
  std::vector<uint8_t> codes_;
  Schedule schedule_;
  std::vector<const uint8_t*> bounds_;  // of the chunks
  const uint8_t* frame_end_ = nullptr;
};

}  // namespace ecasq
