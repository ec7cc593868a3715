// Table look-ups as broadcasts and blends. The gather instructions are no faster on AMD, and
// several times slower on Intel cores with the microcode against Downfall.

inline __m256i gather8(const int32_t* table, const int32_t* at) {
  const auto one = [&](int i) { return _mm256_set1_epi32(table[uint32_t(at[i])]); };
  const __m256i a = _mm256_blend_epi32(one(0), one(1), 0x02);
  const __m256i b = _mm256_blend_epi32(one(2), one(3), 0x08);
  const __m256i c = _mm256_blend_epi32(one(4), one(5), 0x20);
  const __m256i d = _mm256_blend_epi32(one(6), one(7), 0x80);
  return _mm256_blend_epi32(_mm256_blend_epi32(a, b, 0x0C), _mm256_blend_epi32(c, d, 0xC0), 0xF0);
}

// By at[0], at[1] in the low half, and by at[4], at[5] in the high half.
inline __m256i gather4(const CellEntry* table, const int32_t* at) {
  const auto one = [&](int i) {
    return _mm256_set1_epi64x(load<int64_t>(table + uint32_t(at[i])));
  };
  return _mm256_blend_epi32(_mm256_blend_epi32(one(0), one(1), 0x0C),
                            _mm256_blend_epi32(one(4), one(5), 0xC0), 0xF0);
}
