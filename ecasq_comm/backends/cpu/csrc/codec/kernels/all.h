// Every kernel but the Rice coder's, written once over the vector layer of the including file.
#include "paths.h"
#include "rans_decode.h"
#include "rans_encode.h"
#include "values.h"

constexpr Kernels kernels_named(const char* name, const RiceKernels* rice) {
  return {name,           rice,   scan,   glance, bin, widen,   downcast,
          shortest_paths, encode, spread, decode, add, checksum};
}
