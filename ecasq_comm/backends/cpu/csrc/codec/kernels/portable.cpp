// Four lanes in the compiler's own vectors: SSE2 on x86, NEON on ARM, scalars elsewhere.
#include "../entropy.h"
#include "../kernels.h"

namespace ecasq {
namespace {

constexpr int kWidth = 4;
#include "vector.h"

inline bool any_greater(I a, int limit) {
  const I over = a > limit;
  return (over[0] | over[1] | over[2] | over[3]) != 0;
}

inline I round_down(F v) {
  const I whole = truncate(v);
  return whole + (to_float(whole) > v);
}

// For 0 <= v <= 2^23.
inline I round_nearest(F v) { return I(v + 0x1p23f) - 0x4B000000; }
inline I widen_bits(H half) { return __builtin_convertvector(half, I); }
inline H low_halves(I v) { return __builtin_convertvector(v, H); }

inline F widen_half(H half) {
  const I bits = widen_bits(half), rest = bits & 0x7FFF;
  const I normal = (rest << 13) + (rest >= 0x7C00 ? I{} + (224 << 23) : I{} + (112 << 23));
  return F((rest < 0x400 ? I(to_float(rest) * 0x1p-24f) : normal) | I(U(bits & 0x8000) << 16));
}

inline I gather(const int32_t* table, const int32_t* at) {
  return I{table[at[0]], table[at[1]], table[at[2]], table[at[3]]};
}

inline void gather(const CellEntry* table, const int32_t* at, I& low, I& high) {
  const auto word = [&](int lane, int half) {
    return load<int32_t>(reinterpret_cast<const uint8_t*>(table + at[lane]) + 4 * half);
  };
  low = I{word(0, 0), word(1, 0), word(2, 0), word(3, 0)};
  high = I{word(0, 1), word(1, 1), word(2, 1), word(3, 1)};
}

inline I spill(I states, I most, uint16_t*& cursor) {
  const I full = states > most;
  for (int lane = kWidth - 1; lane >= 0; --lane) {
    cursor[-1] = uint16_t(states[lane]);
    cursor += full[lane];
  }
  return full ? states >> 16 : states;
}

inline I refill(I states, const uint8_t*& cursor) {
  const I low = states < kStateFloor;
  I words = {};
  for (int lane = 0; lane < kWidth; ++lane) {
    words[lane] = load<uint16_t>(cursor);
    cursor -= 2 * low[lane];
  }
  return low ? I(U(states) << 16) | words : states;
}

#include "all.h"
// (Needs the above.)
#include "bytes_portable.h"
#include "rice_all.h"

}  // namespace

const RiceKernels kPortableRice = kRiceKernels;
const Kernels kPortableKernels = kernels_named("portable", &kPortableRice);

}  // namespace ecasq
