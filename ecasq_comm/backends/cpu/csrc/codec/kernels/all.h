// Every kernel, written once over the vector layer of the including file.
#include "decode.h"
#include "encode.h"
#include "paths.h"
#include "values.h"

constexpr Kernels kernels_named(const char* name) {
  return {name, scan, bin, widen, narrow, shortest_paths, encode, spread, decode, add, checksum};
}
