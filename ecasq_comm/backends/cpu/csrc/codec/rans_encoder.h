// Stage 4 with rANS.
#pragma once

#include <memory>

#include "levels.h"

namespace ecasq {

// Its buffers only grow, so a steady step allocates nothing of any size.
class RansEncoder {
 public:
  explicit RansEncoder(const Kernels& kernels) : kernels_(kernels) {}
  RansEncoder(const RansEncoder&) = delete;

  // `members` says which of the sampled blocks each block of `part` is.
  Written write(BucketQuantizer& quantizer, const Blocks& part, const int32_t* members,
                const Plan& plan, uint16_t chunk_blocks, const Frame& target, int threads);

 private:
  void write_preamble(BucketQuantizer& quantizer, const int32_t* members, const Plan& plan);
  Written encode_chunk(size_t begin, size_t end, const Generator& generator, uint16_t* top) const;

  const Kernels& kernels_;
  Blocks part_ = {};
  RansHeader header_ = {};
  ClassEntry entries_[kMaxClasses] = {};
  std::vector<uint8_t> codes_, preamble_;
  Schedule schedule_;
  std::vector<EncodeTable> tables_;                   // two for each class
  std::vector<std::unique_ptr<uint16_t[]>> streams_;  // one for each thread
  size_t stream_words_ = 0;
};

}  // namespace ecasq
