// Rice decoding, dither and the sum over all senders, in one pass over the result. Frames are
// untrusted: whatever their bytes, nothing is read outside them or written outside the blocks, and
// one that does not decode throws std::invalid_argument.
#pragma once

#include <memory>

#include "rice_reader.h"
#include "sums.h"

namespace ecasq {

class RiceDecoder {
 public:
  explicit RiceDecoder(const Kernels& kernels) : kernels_(kernels) {}
  RiceDecoder(const RiceDecoder&) = delete;

  // `kept` is the frame whose codes the blocks of `out` hold, or else negative.
  void add(const std::vector<const uint8_t*>& frames, size_t size, const Blocks& out, Sum how,
           int kept, int threads);

 private:
  struct Worker {
    explicit Worker(const RiceKernels& kernels) : reader(kernels) {}
    GroupReader reader;
    Lookahead ahead;
    Draws draws[kGroup];
    alignas(64) uint16_t codes[kBlock];
    alignas(64) float floats[kGroup][kBlock];
    alignas(64) double doubles[kGroup][kBlock];
  };

  template <class T>
  void add_group(Worker& worker, T (&sums)[kGroup][kBlock], size_t group) const;
  template <class T>
  void add_block(Worker& worker, size_t sender, size_t block, const T* before, T* sum) const;

  const Kernels& kernels_;
  std::vector<RiceFrame> frames_;
  Blocks out_ = {};
  Sum how_ = {};
  int kept_ = -1;
  const Generator* downcast_ = nullptr;
  std::vector<std::unique_ptr<Worker>> workers_;  // one for each thread
};

}  // namespace ecasq
