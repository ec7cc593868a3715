// What the Rice coder needs beyond the compiler's own operations. Values are moved by byte shuffles
// from a table, which is as quick as pext and pdep, and also on processors where those are slow.
#include "bytes.h"

inline I nearest(F v) { return round_nearest(v); }
// a · b + c, for uses that give the same result whether or not it is fused.
inline F multiply_add(F a, F b, F c) { return _mm256_fmadd_ps(a, b, c); }
inline I times_sign(I v, I nonzero) { return I(_mm256_sign_epi32(__m256i(v), __m256i(nonzero))); }

// Lanes must fit the narrower type.
inline S narrow(I a, I b) {
  return S(_mm256_permute4x64_epi64(_mm256_packs_epi32(__m256i(a), __m256i(b)), 0xD8));
}
inline B narrow(W a, W b) {
  return B(_mm256_permute4x64_epi64(_mm256_packus_epi16(__m256i(a), __m256i(b)), 0xD8));
}
inline I widen_from(const int16_t* from) { return I(_mm256_cvtepi16_epi32(load<__m128i>(from))); }
inline W widen_half_of(B v, int half) {
  const __m256i x = __m256i(v);
  return W(_mm256_cvtepu8_epi16(half ? _mm256_extracti128_si256(x, 1) : _mm256_castsi256_si128(x)));
}

inline int total(I v) {
  __m128i s =
      _mm_add_epi32(_mm256_castsi256_si128(__m256i(v)), _mm256_extracti128_si256(__m256i(v), 1));
  s = _mm_add_epi32(s, _mm_shuffle_epi32(s, 0x4E));
  return _mm_cvtsi128_si32(_mm_add_epi32(s, _mm_shuffle_epi32(s, 0xB1)));
}

typedef uint32_t Mask;  // a bit for each byte of a vector
inline Mask top_of_each(B v) { return Mask(_mm256_movemask_epi8(__m256i(v))); }
inline int count_ones(uint64_t bits) { return int(_mm_popcnt_u64(bits)); }

inline unsigned zero_quads(W v) {
  return unsigned(_mm256_movemask_pd(__m256d(_mm256_cmpeq_epi64(__m256i(v), __m256i{}))));
}

// All ones in each byte whose bit is set.
inline B spread_bits(const uint8_t* mask) {
  const __m256i owners =
      _mm256_setr_epi64x(0, 0x0101010101010101, 0x0202020202020202, 0x0303030303030303);
  const B bit = B(_mm256_set1_epi64x(int64_t(0x8040201008040201)));
  return B((B(_mm256_shuffle_epi8(_mm256_set1_epi32(load<int32_t>(mask)), owners)) & bit) == bit);
}

struct Places {
  // By mask: the places of its ones; and for each place its rank among them, or -128. The spare row
  // lets the last be loaded as 16 bytes.
  alignas(64) int8_t of_ones[257][8] = {}, ranks[257][8] = {};

  constexpr Places() {
    for (int mask = 0; mask < 256; ++mask) {
      for (int place = 0, rank = 0; place < 8; ++place) {
        ranks[mask][place] = int8_t(mask >> place & 1 ? rank : -128);
        if (mask >> place & 1) of_ones[mask][rank++] = int8_t(place);
      }
    }
  }
};
constexpr Places kPlaces;

// to[i] = from[places[i]] + change, or 0 where the place is negative.
inline void shuffle8(const uint8_t* from, const int8_t* places, int change, uint8_t* to) {
  const auto eight = [](const void* at) { return _mm_cvtsi64_si128(load<int64_t>(at)); };
  const __m128i values = _mm_add_epi8(eight(from), _mm_set1_epi8(char(change)));
  _mm_storel_epi64(reinterpret_cast<__m128i*>(to), _mm_shuffle_epi8(values, eight(places)));
}

inline void shuffle8(const uint16_t* from, const int8_t* places, int change, uint16_t* to) {
  const __m128i bytes = load<__m128i>(places), low = _mm_adds_epi8(bytes, bytes);
  const __m128i both = _mm_unpacklo_epi8(low, _mm_or_si128(low, _mm_set1_epi8(1)));
  store(to,
        _mm_shuffle_epi8(_mm_add_epi16(load<__m128i>(from), _mm_set1_epi16(short(change))), both));
}

inline void shuffle8(const Quad* from, const int8_t* places, int, Quad* to) {
  const I at = I(_mm256_cvtepi8_epi32(load<__m128i>(places)));
  store(to, I(_mm256_permutevar8x32_epi32(load<__m256i>(from), __m256i(at))) & ~(at >> 31));
}

// Moves together those of eight values that the mask marks. What follows them is overwritten.
template <class T>
inline void compress8(const T* from, size_t mask, int change, T* to) {
  shuffle8(from, kPlaces.of_ones[mask], change, to);
}

// Deals values out to the places that the mask marks, and zeros to the others.
template <class T>
inline void expand8(const T* from, size_t mask, int change, T* to) {
  shuffle8(from, kPlaces.ranks[mask], change, to);
}
