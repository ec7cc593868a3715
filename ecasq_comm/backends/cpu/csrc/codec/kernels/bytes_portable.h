// The operations of bytes_avx2.h, where they are described, in plain C++.
#include "bytes.h"

inline I nearest(F v) { return I(v + 0x1.8p23f) - 0x4B400000; }
inline F multiply_add(F a, F b, F c) { return a * b + c; }
inline I times_sign(I v, I nonzero) { return (v ^ (nonzero >> 31)) - (nonzero >> 31); }

typedef int32_t TwoI __attribute__((vector_size(32)));
typedef uint16_t TwoW __attribute__((vector_size(32)));
typedef int16_t HalfS __attribute__((vector_size(8)));
typedef uint8_t HalfB __attribute__((vector_size(8)));

template <class To, class Two, class V>
inline To narrow_as(V a, V b) {
  const V pair[2] = {a, b};
  Two both;
  __builtin_memcpy(&both, pair, sizeof both);
  return __builtin_convertvector(both, To);
}

inline S narrow(I a, I b) { return narrow_as<S, TwoI>(a, b); }
inline B narrow(W a, W b) { return narrow_as<B, TwoW>(a, b); }
inline I widen_from(const int16_t* from) { return __builtin_convertvector(load<HalfS>(from), I); }
inline W widen_half_of(B v, int half) {
  return __builtin_convertvector(load<HalfB>(reinterpret_cast<const uint8_t*>(&v) + 8 * half), W);
}

inline int total(I v) { return v[0] + v[1] + v[2] + v[3]; }

typedef uint16_t Mask;
typedef uint64_t Halves __attribute__((vector_size(16)));
constexpr uint64_t kEachByte = 0x0101010101010101, kEachBit = 0x8040201008040201;

inline Mask top_of_each(B v) {
  const Halves tops = Halves(v) >> 7 & kEachByte;
  constexpr uint64_t kGather = 0x0102040810204080;
  return Mask(tops[0] * kGather >> 56 | (tops[1] * kGather >> 56) << 8);
}

inline int count_ones(uint64_t bits) {
  bits -= bits >> 1 & 0x5555555555555555;
  bits = (bits & 0x3333333333333333) + (bits >> 2 & 0x3333333333333333);
  return int(((bits + (bits >> 4)) & 0x0F0F0F0F0F0F0F0F) * kEachByte >> 56);
}

inline unsigned zero_quads(W v) { return (Halves(v)[0] == 0) | (Halves(v)[1] == 0) << 1; }

inline B spread_bits(const uint8_t* mask) {
  return B(B(Halves{mask[0] * kEachByte, mask[1] * kEachByte} & kEachBit) != 0);
}

template <class T>
inline T changed(T value, int change) {
  return T(value + change);
}
inline Quad changed(Quad value, int) { return value; }

template <class T>
inline void compress8(const T* from, size_t mask, int change, T* to) {
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i) *to = changed(from[i], change), to += mask >> i & 1;
}

template <class T>
inline void expand8(const T* from, size_t mask, int change, T* to) {
#pragma GCC unroll 8
  for (int i = 0; i < 8; ++i) {
    const T choices[2] = {T{}, changed(*from, change)};  // a branch here would be mispredicted
    to[i] = choices[mask >> i & 1], from += mask >> i & 1;
  }
}
