// Feeds frame bodies straight to the native decoder, so no checksum stands in the way.
//
// Byte 0 picks the instruction set and the sum's dtype, bytes 1 and 2 give the number of values,
// and the rest is the body. What decodes must decode to the same bits on the portable kernels.
#include "decoder.h"

#include <cstdlib>

#include "dispatch.h"

using namespace ecasq;

namespace {

bool decodes(const Kernels& kernels, const uint8_t* body, size_t size, Dtype dtype, int values,
             std::vector<uint8_t>& sums) {
  std::vector<int64_t> starts;
  std::vector<int32_t> lengths;
  for (int start = 0; start < values; start += kBlock) {
    starts.push_back(start);
    lengths.push_back(std::min(kBlock, values - start));
  }
  sums.resize(values * width_of(dtype));
  try {
    const Blocks total = {sums.data(), dtype, starts.data(), lengths.data(), starts.size()};
    Decoder(kernels).add(body, size, total, 0.5, false, 1);
    return true;
  } catch (const std::invalid_argument&) {
    return false;
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const std::vector<const Kernels*> sets = usable_kernels();
  if (size < 3) return 0;
  const Kernels& kernels = *sets[(data[0] >> 1) % sets.size()];
  const Dtype dtype = data[0] & 1 ? Dtype::kFloat64 : Dtype::kFloat32;
  const int values = 1 + (data[1] | data[2] << 8) % 4096;
  std::vector<uint8_t> sums, expected;
  if (!decodes(kernels, data + 3, size - 3, dtype, values, sums)) return 0;
  if (!decodes(kPortableKernels, data + 3, size - 3, dtype, values, expected)) std::abort();
  if (sums != expected) std::abort();
  return 0;
}
