// Feeds frame bodies straight to the native decoders, so no checksum stands in the way.
//
// Byte 0 holds a `Choice`, bytes 1 and 2 give the number of values, and the rest is the body. What
// decodes must decode to the same bits on the portable kernels.
#include <cstdlib>

#include "dispatch.h"
#include "rans_decoder.h"
#include "rice_decoder.h"

using namespace ecasq;

namespace {

struct Choice {
  uint8_t dtype : 2, saturate : 1, twice : 1, kept : 1, instruction_set : 3;
};

bool decodes(const Kernels& kernels, const uint8_t* body, size_t size, Choice choice, int values,
             std::vector<uint8_t>& sums) {
  std::vector<int64_t> starts;
  std::vector<int32_t> lengths;
  for (int start = 0; start < values; start += kBlock) {
    starts.push_back(start);
    lengths.push_back(std::min(kBlock, values - start));
  }
  const bool rice = body[1] == kRice;
  Dtype dtype = Dtype(choice.dtype);
  if (!rice && width_of(dtype) == 2) dtype = Dtype::kFloat32;
  sums.assign(values * width_of(dtype), 1);
  const Blocks total = {sums.data(), dtype, starts.data(), lengths.data(), starts.size()};
  const Sum how = {0.5, choice.saturate != 0, true};
  try {
    if (rice) {
      const std::vector<const uint8_t*> frames(1 + choice.twice, body);
      RiceDecoder(kernels).add(frames, size, total, how, choice.twice && choice.kept ? 0 : -1, 1);
    } else {
      RansDecoder(kernels).add(body, size, total, how, 1);
    }
    return true;
  } catch (const std::invalid_argument&) {
    return false;
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const std::vector<const Kernels*> sets = usable_kernels();
  if (size < 5) return 0;
  const Choice choice = bits_as<Choice>(data[0]);
  const Kernels& kernels = *sets[choice.instruction_set % sets.size()];
  const int values = 1 + (data[1] | data[2] << 8) % (kGroupValues + 2 * kBlock);
  std::vector<uint8_t> sums, expected;
  if (!decodes(kernels, data + 3, size - 3, choice, values, sums)) return 0;
  if (!decodes(kPortableKernels, data + 3, size - 3, choice, values, expected)) std::abort();
  if (sums != expected) std::abort();
  return 0;
}
