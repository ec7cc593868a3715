// The logarithm of backends/reference/solver.py, for floats and for vectors of them.
#pragma once

#include "format.h"

namespace ecasq {

constexpr double kWideLambda = 3.6968;
constexpr float kLambda = float(kWideLambda);

template <class Float, class Int>
static inline Float fast_log2(Float x) {
  const Int bits = bits_as<Int>(x);
  const Float t = bits_as<Float>((bits & 0x7FFFFF) | 0x3F800000) - 1.0f;
  const Float bend = ((t * -0.04453f + 0.14787f) * t - 0.26715f) * t + 0.44195f;
  // The exponent field, dropped into the mantissa of 2^23, is that integer as a float.
  const Float exponent = bits_as<Float>((bits >> 23) | 0x4B000000) - (0x1p23f + 127.0f);
  return exponent + (t + t * (1.0f - t) * bend);
}

template <class Float, class Int>
static inline Float information(Float count) {
  const Float least = Float{} + 0x1p-20f;
  count = count > least ? count : least;
  return count * fast_log2<Float, Int>(count);
}

}  // namespace ecasq
