// The arithmetic of the Rice body that its writer and its reader share: format/rice.py.
#pragma once

#include "blocks.h"

namespace ecasq {

inline size_t groups_of(size_t blocks) { return (blocks + kGroup - 1) / kGroup; }
inline size_t entry_bytes(size_t size) { return size <= 1 << 16 ? 2 : size <= 1 << 24 ? 3 : 4; }
inline int bytes_for(int bits) { return (bits + 7) / 8; }
inline int low_bits(int mode) {
  return mode < kPlain || mode == kNan ? 0 : mode - (mode < kNonzero ? kPlain : kNonzero);
}

// The bits of a block's mask.
inline int mask_bits(int mode, int length) {
  return mode == kQuads ? (length + 3) / 4 : mode >= kNonzero && mode != kNan ? length : 0;
}

// The most bytes of each part of a group. Unary codes have a bit for each byte of their queue.
constexpr int kDescriptorBytes = kGroup * (15 + 7 + 1) / 8, kMaskBytes = kGroupValues / 8;
constexpr int kPlaneBytes = kMaxK * kGroupValues / 8, kQueueBytes = (kEscape + 1) * kGroupValues;
constexpr int kUnaryBytes = (kQueueBytes + kMaxEscapeBits * kGroupValues) / 8;
constexpr int kGroupBytes = kHeadBytes + kDescriptorBytes + kMaskBytes + kPlaneBytes + kUnaryBytes;

// These two touch 8 bytes. Writing keeps the bits before `place`, and clears those after the field.
inline uint32_t read_bits(const uint8_t* bytes, int place, int width) {
  uint64_t word;
  std::memcpy(&word, bytes + place / 8, sizeof word);
  return uint32_t(word >> place % 8 & ((uint64_t{1} << width) - 1));
}

inline void write_bits(uint8_t* bytes, int place, uint64_t field) {
  const uint64_t word = (bytes[place / 8] & ((1u << place % 8) - 1)) | field << place % 8;
  std::memcpy(bytes + place / 8, &word, sizeof word);
}

inline int level_of(const RiceTable& table, int symbol) {
  const int size = std::abs(symbol), listed = std::min(size, kListed);
  const int cells =
      listed ? table.levels[symbol < 0][listed - 1] + kCellsPerStep * (size - listed) : 0;
  return symbol < 0 ? -cells : cells;
}

inline int unfold(int code, int32_t word) {
  const int turned = (code >> 1) ^ -(code & 1);
  return word < 0 ? -turned : turned;
}

inline bool is_even(const RiceHeader& header, int choice) {
  return unsigned(choice - 1) >= header.tables;
}

// The step index of a block that has no table.
inline int even_step(const RiceHeader& header, int offset, int top, int choice) {
  return offset + (choice ? 8 * (top - (choice - 1 - header.tables)) + header.phase : header.step);
}

}  // namespace ecasq
