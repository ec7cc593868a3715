#include <immintrin.h>

#include "../entropy.h"
#include "../kernels.h"

namespace ecasq {
namespace {

constexpr int kWidth = 8;
#include "vector.h"
// (Needs the types above.)
#include "gather_avx2.h"

// Byte shuffles, by the mask of lanes that move a word.
struct Shuffles {
  alignas(64) int8_t spill[256][16] = {};   // their words, gathered at the top
  alignas(64) int8_t refill[256][32] = {};  // the stream's next words, dealt to them

  constexpr Shuffles() {
    for (int mask = 0; mask < 256; ++mask) {
      int taken = 0, top = 8 - __builtin_popcount(mask);
      for (int lane = 0; lane < 8; ++lane) {
        for (int byte = 0; byte < 4; ++byte) refill[mask][4 * lane + byte] = -1;
        if (!(mask >> lane & 1)) continue;
        for (int byte = 0; byte < 2; ++byte) {
          spill[mask][2 * (top + taken) + byte] = int8_t(2 * lane + byte);
          refill[mask][4 * lane + byte] = int8_t(2 * taken + byte);
        }
        ++taken;
      }
    }
  }
};
constexpr Shuffles kShuffles;

inline unsigned mask_of(I lanes) { return unsigned(_mm256_movemask_ps(__m256(lanes))); }
inline bool any_greater(I a, int limit) { return mask_of(a > limit) != 0; }
inline I round_down(F v) { return truncate(_mm256_floor_ps(v)); }
inline I round_nearest(F v) { return I(_mm256_cvtps_epi32(v)); }
inline F widen_half(H half) { return _mm256_cvtph_ps(__m128i(half)); }
inline I widen_bits(H half) { return I(_mm256_cvtepu16_epi32(__m128i(half))); }
inline H low_halves(I v) {
  return H(_mm_packus_epi32(_mm256_castsi256_si128(__m256i(v)),
                            _mm256_extracti128_si256(__m256i(v), 1)));
}
inline I gather(const int32_t* table, const int32_t* at) { return I(gather8(table, at)); }

inline void gather(const CellEntry* table, const int32_t* at, I& low, I& high) {
  const __m256 a = __m256(gather4(table, at)), b = __m256(gather4(table, at + 2));
  low = I(_mm256_shuffle_ps(a, b, 0x88));
  high = I(_mm256_shuffle_ps(a, b, 0xDD));
}

inline I spill(I states, I most, uint16_t*& cursor) {
  const I full = states > most;
  const size_t mask = mask_of(full);
  const __m256i halves =
      _mm256_shuffle_epi8(__m256i(states), _mm256_set1_epi64x(0x0D0C090805040100));
  const __m128i words = _mm256_castsi256_si128(_mm256_permute4x64_epi64(halves, 0x08));
  store(cursor - 8, _mm_shuffle_epi8(words, load<__m128i>(kShuffles.spill[mask])));
  cursor -= _mm_popcnt_u64(mask);
  return I(_mm256_srlv_epi32(__m256i(states), __m256i(full & 16)));
}

inline I refill(I states, const uint8_t*& cursor) {
  const I low = states - kStateFloor;  // its sign is the mask
  const size_t mask = mask_of(low);
  const __m256i next = _mm256_broadcastsi128_si256(load<__m128i>(cursor));
  const __m256i words = _mm256_shuffle_epi8(next, load<__m256i>(kShuffles.refill[mask]));
  cursor += 2 * _mm_popcnt_u64(mask);
  return I(_mm256_blendv_ps(__m256(states), __m256(I(U(states) << 16) | I(words)), __m256(low)));
}

#include "all.h"
// (Needs the above.)
#include "bytes_avx2.h"
#include "rice_all.h"

}  // namespace

const RiceKernels kAvx2Rice = kRiceKernels;
const Kernels kAvx2Kernels = kernels_named("avx2", &kAvx2Rice);

}  // namespace ecasq
