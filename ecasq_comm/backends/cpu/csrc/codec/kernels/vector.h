// Vector types of kWidth lanes, which the including file sets. Arithmetic is the compiler's; each
// instruction set adds only the few operations that it cannot express.

typedef int32_t I __attribute__((vector_size(4 * kWidth)));
typedef uint32_t U __attribute__((vector_size(4 * kWidth)));
typedef float F __attribute__((vector_size(4 * kWidth)));
typedef uint16_t H __attribute__((vector_size(2 * kWidth)));

template <class V>
inline V load(const void* from) {
  V v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
inline void store(void* to, V v) {
  __builtin_memcpy(to, &v, sizeof v);
}

template <class V>
inline V larger(V a, V b) {
  return a > b ? a : b;
}

template <class V>
inline V smaller(V a, V b) {
  return a < b ? a : b;
}

inline F to_float(I v) { return __builtin_convertvector(v, F); }
inline I truncate(F v) { return __builtin_convertvector(v, I); }
inline I magnitude_bits(F v) { return I(v) & 0x7FFFFFFF; }
inline I magnitude(I v) { return v < 0 ? -v : v; }

inline I lane_numbers() {
  static constexpr int32_t numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load<I>(numbers);
}

inline I words(Draws draws, int place) {
  return I((load<U>(draws.places + place) ^ draws.toggle) + draws.offset);
}

// ⌊u · 2^count⌋ of centred draws.
inline I top_bits(I centred, int count) { return I((U(centred) ^ 0x80000000u) >> (32 - count)); }

// Makes look-ups load their indices, which is cheaper than extracting them from a register.
inline void through_memory(int32_t* indices) { __asm__ volatile("" : : "r"(indices) : "memory"); }

inline void prefetch(const void* block, int place, int count) {
  for (int i = 0; i < count; i += 16) {
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(block) + 4 * size_t(place + i)));
  }
}
