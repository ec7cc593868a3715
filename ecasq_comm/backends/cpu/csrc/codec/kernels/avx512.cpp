// GCC 12 takes the deliberately undefined operands inside its own intrinsics for mistakes.
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>

#include "../entropy.h"
#include "../kernels.h"

namespace ecasq {
namespace {

constexpr int kWidth = 16;
#include "vector.h"
// (Needs the types above.)
#include "gather_avx2.h"

inline __m512i join(__m256i low, __m256i high) {
  return _mm512_inserti64x4(_mm512_castsi256_si512(low), high, 1);
}

inline bool any_greater(I a, int limit) {
  return _mm512_cmpgt_epi32_mask(__m512i(a), _mm512_set1_epi32(limit)) != 0;
}

inline I round_down(F v) {
  return I(_mm512_cvt_roundps_epi32(v, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC));
}

inline I round_nearest(F v) { return I(_mm512_cvtps_epi32(v)); }
inline F widen_half(H half) { return _mm512_cvtph_ps(__m256i(half)); }
inline I widen_bits(H half) { return __builtin_convertvector(half, I); }
inline H low_halves(I v) { return __builtin_convertvector(v, H); }

inline I gather(const int32_t* table, const int32_t* at) {
  return I(join(gather8(table, at), gather8(table, at + 8)));
}

inline void gather(const CellEntry* table, const int32_t* at, I& low, I& high) {
  const __m512 a = __m512(join(gather4(table, at), gather4(table, at + 8)));
  const __m512 b = __m512(join(gather4(table, at + 2), gather4(table, at + 10)));
  low = I(_mm512_shuffle_ps(a, b, 0x88));
  high = I(_mm512_shuffle_ps(a, b, 0xDD));
}

// One of 64 words, by the low six bits of `index`.
inline I permute64(const void* words, I index) {
  const auto part = [&](int i) { return load<__m512i>(static_cast<const __m512i*>(words) + i); };
  const __m512i at = __m512i(index);
  return I(_mm512_mask_blend_epi32(_mm512_test_epi32_mask(at, _mm512_set1_epi32(32)),
                                   _mm512_permutex2var_epi32(part(0), at, part(1)),
                                   _mm512_permutex2var_epi32(part(2), at, part(3))));
}

inline void look_up(const EncodeTable& table, I cells, I& low, I& high) {
  const __m512i four = __m512i(permute64(table.places, cells >> 2));
  const I place = I(_mm512_rorv_epi32(four, __m512i(U(cells) << 3)));
  low = permute64(table.words[0], place);
  high = permute64(table.words[1], place);
}

inline I spill(I states, I most, uint16_t*& cursor) {
  const __m512i x = __m512i(states);
  const __mmask16 full = _mm512_cmpgt_epi32_mask(x, __m512i(most));
  const unsigned count = unsigned(_mm_popcnt_u32(full));
  cursor -= count;
  // Merging into x, not into zero, avoids a false dependency on Zen 4.
  const __m256i words = _mm512_cvtepi32_epi16(_mm512_mask_compress_epi32(x, full, x));
  _mm256_mask_storeu_epi16(cursor, __mmask16((1u << count) - 1), words);
  return I(_mm512_mask_srli_epi32(x, full, x, 16));
}

inline I refill(I states, const uint8_t*& cursor) {
  const __m512i x = __m512i(states);
  const __mmask16 low = _mm512_cmplt_epi32_mask(x, _mm512_set1_epi32(kStateFloor));
  const __m512i next = _mm512_cvtepu16_epi32(load<__m256i>(cursor));
  cursor += 2 * size_t(_mm_popcnt_u32(low));
  const __m512i words = _mm512_mask_expand_epi32(next, low, next);
  return I(_mm512_mask_or_epi32(x, low, _mm512_slli_epi32(x, 16), words));
}

#include "all.h"

}  // namespace

// The Rice coder is bound by its byte shuffles, which wider vectors without VBMI2 do not speed up.
const Kernels kAvx512Kernels = kernels_named("avx512", &kAvx2Rice);

}  // namespace ecasq
