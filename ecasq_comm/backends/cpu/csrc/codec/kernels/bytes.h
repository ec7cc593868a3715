// The same registers as lanes of 16 and of 8 bits.

typedef int16_t S __attribute__((vector_size(4 * kWidth)));
typedef uint16_t W __attribute__((vector_size(4 * kWidth)));
typedef uint8_t B __attribute__((vector_size(4 * kWidth)));
constexpr int kWords = 2 * kWidth, kBytes = 4 * kWidth;

struct Quad {
  uint8_t highs[4];
};
