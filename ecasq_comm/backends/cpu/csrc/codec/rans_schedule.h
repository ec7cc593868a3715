// The order in which rANS codes a frame's blocks, as in format/rans.py.
#pragma once

#include "blocks.h"

namespace ecasq {

inline int code_width(int classes) { return bit_length(unsigned(classes + kFirstClass - 1)); }

struct Schedule {
  std::vector<uint32_t> order;
  std::vector<uint8_t> tables;     // for each entry of `order`: twice its class, plus 1 if fine
  size_t bounds[kMaxClasses + 1];  // where each class begins in `order`

  void sort(const std::vector<uint8_t>& codes, int classes) {
    size_t next[kFirstClass + kMaxClasses] = {};
    for (uint8_t code : codes) ++next[code];
    bounds[0] = 0;
    for (int c = 0; c < classes; ++c) {
      bounds[c + 1] = bounds[c] + next[kFirstClass + c];
      next[kFirstClass + c] = bounds[c];
    }
    order.resize(bounds[classes]);
    tables.resize(order.size());
    for (size_t b = 0; b < codes.size(); ++b) {
      if (codes[b] >= kFirstClass) order[next[codes[b]]++] = uint32_t(b);
    }
  }

  void share(const RansHeader& header, const ClassEntry* entries) {
    for (uint32_t c = 0; c < header.classes; ++c) {
      const size_t count = bounds[c + 1] - bounds[c];
      const size_t fine = entries[c].tables[1].count ? count * header.weight >> 16 : 0;
      size_t turn = count ? mix(header.prefix.key ^ c) % count : 0;
      for (size_t i = bounds[c]; i < bounds[c + 1]; ++i) {
        tables[i] = uint8_t(2 * c + (turn < fine));
        if (++turn == count) turn = 0;
      }
    }
  }

  size_t chunks(const RansHeader& header) const {
    return (order.size() + header.chunk_blocks - 1) / header.chunk_blocks;
  }
};

}  // namespace ecasq
