// A class's table at a rung: backends/reference/tables.py and levels.py, operation for operation.
#pragma once

#include "survey.h"

namespace ecasq {

struct Design {
  Table table;
  int64_t payload_bits;
};

inline float cell_size(int rung) { return std::ldexp(kMantissas[rung & 7], (rung >> 3) - 2); }

Design design(const ScaleClass& scale_class, int rung, bool refine, const Kernels& kernels);

}  // namespace ecasq
