// Parses and checks a Rice body, as format/rice.py does.
#pragma once

#include "reader.h"
#include "rice_format.h"

namespace ecasq {

class RiceFrame {
 public:
  struct Table : LevelTable {
    int cell;
    float dither;  // in cells
  };

  RiceFrame(const uint8_t* frame, size_t length, size_t blocks);

  size_t place_of(size_t group) const;  // 0 for a group of zeros

  const uint8_t* data;
  size_t size;
  RiceHeader header;
  Generator generator;
  std::vector<Table> tables;

 private:
  const uint8_t* directory_;
};

class GroupReader {
 public:
  explicit GroupReader(const RiceKernels& kernels) : kernels_(kernels) {}

  // Reads the head and the descriptors.
  void open(const RiceFrame& frame, size_t group, const int32_t* lengths, int blocks);
  // Reads the rest. Then `codes` is to be called in turn for each block that is neither empty nor
  // NaN.
  void unpack(Lookahead& ahead);
  void codes(int place, uint16_t* out);

  int offset = 0, top = 0;
  int choices[kGroup], modes[kGroup];
  bool dithered[kGroup];

 private:
  void read_unary(int count, Lookahead& ahead);

  const RiceKernels& kernels_;
  Reader reader_ = {};
  const int32_t* lengths_ = nullptr;
  int blocks_ = 0, escape_bits_ = 0;
  int counts_[kGroup];  // of the codes that are sent
  const uint8_t *planes_, *highs_;
  int escape_place_ = 0;  // in bits from the reader's cursor

  alignas(64) uint8_t masks_[kGroup][kBlock / 8 + 8];
  alignas(64) uint8_t queue_[kQueueBytes + kBlock + kSlack] = {};
  uint8_t last_bytes_[kGroupBytes + kSlack];
};

}  // namespace ecasq
