// One frame at a time: survey, price as often as the search needs, write.
#pragma once

#include <memory>

#include "tables.h"

namespace ecasq {

struct Plan {
  std::vector<int> coarse, fine;
  uint16_t weight, chunk_blocks;
  double keep;  // unless 0, the weight with which the values may be decoded in place
};

struct Written {
  size_t size;
  double error, energy;
  bool kept;
};

// Its buffers only grow, so a steady step allocates nothing of any size.
class Encoder {
 public:
  explicit Encoder(const Kernels& kernels) : kernels_(kernels) {}
  Encoder(const Encoder&) = delete;

  // The memory behind `blocks` must stay as it is until the last `write`.
  const Survey& survey(const Blocks& blocks, int lanes, int max_classes, bool refine, uint32_t key,
                       int threads);
  // Valid until the next call.
  const Design& price(size_t index, int rung);
  Written write(const Plan& plan, Noise noise, uint8_t* frame, size_t size, int threads);

 private:
  void write_preamble(const Plan& plan, const Header& header);
  Written encode_chunk(size_t begin, size_t end, const Generator& generator, uint16_t* top) const;

  const Kernels& kernels_;
  Blocks blocks_ = {};
  int lanes_ = 0;
  bool refine_ = false, keeping_ = false;
  uint32_t key_ = 0;
  Survey survey_;
  std::vector<Design> designs_[kMaxClasses];
  std::vector<uint8_t> preamble_;
  std::vector<EncodeTable> tables_;                   // two for each class
  std::vector<std::unique_ptr<uint16_t[]>> streams_;  // one for each thread
  size_t stream_words_ = 0;
};

}  // namespace ecasq
