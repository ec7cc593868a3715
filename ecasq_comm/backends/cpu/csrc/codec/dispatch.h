// Which kernels this processor can run.
#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#include "kernels.h"

namespace ecasq {

// The best comes first.
inline std::vector<const Kernels*> usable_kernels() {
  std::vector<const Kernels*> usable;
#ifdef ECASQ_X86
  // Every processor with AVX2 also has F16C, which older compilers cannot ask for.
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2") &&
      __builtin_cpu_supports("fma")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
      usable.push_back(&kAvx512Kernels);
    }
    usable.push_back(&kAvx2Kernels);
  }
#endif
  usable.push_back(&kPortableKernels);
  return usable;
}

inline const Kernels& kernels_for(const std::string& name) {
  std::string names;
  for (const Kernels* kernels : usable_kernels()) {
    if (name == kernels->name) return *kernels;
    names += (names.empty() ? "" : ", ") + std::string(kernels->name);
  }
  throw std::invalid_argument("the instruction set '" + name +
                              "' is not one that this processor runs: " + names);
}

}  // namespace ecasq
