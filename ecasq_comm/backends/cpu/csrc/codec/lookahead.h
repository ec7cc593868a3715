// Prefetches the memory that the next group needs, a piece at a time. A core keeps only some two
// dozen misses under way and stalls on more, so the pieces are spread over all work on a group.
#pragma once

#include <cstddef>
#include <cstdint>

namespace ecasq {

// Always inlined: a copy that was compiled for one instruction set must not serve another.
class Lookahead {
 public:
  [[gnu::always_inline]] void clear() { next_ = count_ = 0; }

  [[gnu::always_inline]] void add(const void* start, size_t bytes) {
    int count = count_;
    for (size_t at = 0; at < bytes && count < kPieces; at += kPiece) {
      pieces_[count++] = uintptr_t(start) + at;
    }
    count_ = count;
  }

  [[gnu::always_inline]] void fetch() {
    if (next_ == count_) return;
    const uintptr_t piece = pieces_[next_++];
    for (size_t line = 0; line < kPiece; line += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(piece + line), 0, 2);
    }
  }

 private:
  static constexpr size_t kPiece = 256;  // bytes
  static constexpr int kPieces = 256;

  uintptr_t pieces_[kPieces];
  int next_ = 0, count_ = 0;
};

}  // namespace ecasq
