// Python bindings. Arrays come as plain bytes, so the module needs nothing of torch.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "decoder.h"
#include "dispatch.h"
#include "encoder.h"

namespace nb = nanobind;
using namespace ecasq;

namespace {

template <class T>
using Array = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Integers = std::vector<int64_t>;
using NoiseArgument = std::tuple<uint32_t, uint32_t, bool>;

// Blocks, checked, with the arrays that they point into kept alive.
struct View {
  Array<uint8_t> bytes;
  Array<const int64_t> starts;
  Array<const int32_t> lengths;
  Blocks blocks;

  View(Array<uint8_t> data, int dtype, Array<const int64_t> first, Array<const int32_t> counts)
      : bytes(data), starts(first), lengths(counts) {
    if (dtype < 0 || dtype > int(Dtype::kFloat64) || starts.size() != lengths.size()) {
      throw std::invalid_argument("the dtype or the blocks are not valid");
    }
    blocks = {bytes.data(), Dtype(dtype), starts.data(), lengths.data(), starts.size()};
    blocks.check(bytes.size());
  }
};

Noise noise_of(NoiseArgument noise) {
  return {std::get<0>(noise), std::get<1>(noise), std::get<2>(noise)};
}

auto survey(Encoder& encoder, const View& x, int lanes, int max_classes, bool refine, uint32_t key,
            int threads) {
  const Survey& found = encoder.survey(x.blocks, lanes, max_classes, refine, key, threads);
  Integers exponents, blocks, symbols, samples;
  std::vector<double> means;
  for (const ScaleClass& each : found.classes) {
    exponents.push_back(each.exponent), blocks.push_back(each.blocks);
    symbols.push_back(each.symbols), samples.push_back(each.samples);
    means.push_back(each.mean);
  }
  return std::make_tuple(exponents, blocks, symbols, samples, means, found.finite);
}

auto price(Encoder& encoder, const std::vector<int>& rungs) {
  std::pair<Integers, Integers> prices;
  for (size_t index = 0; index < rungs.size(); ++index) {
    const Design& design = encoder.price(index, rungs[index]);
    prices.first.push_back(design.payload_bits);
    prices.second.push_back(16 * design.table.count);
  }
  return prices;
}

auto write_frame(Encoder& encoder, const std::vector<int>& coarse, const std::vector<int>& fine,
                 uint16_t weight, uint16_t chunk_blocks, NoiseArgument noise, double keep,
                 const Array<uint8_t>& frame, int threads) {
  const Written written = encoder.write({coarse, fine, weight, chunk_blocks, keep}, noise_of(noise),
                                        frame.data(), frame.size(), threads);
  return std::make_tuple(written.size, written.error, written.energy, written.kept);
}

void add(Decoder& decoder, const Array<const uint8_t>& frame, const View& total, double weight,
         bool first, int threads) {
  decoder.add(frame.data(), frame.size(), total.blocks, weight, first, threads);
}

void narrow(Decoder& decoder, const View& sums, NoiseArgument noise, const View& out, int threads) {
  if (sums.blocks.dtype != Dtype::kFloat32 || sums.blocks.count != out.blocks.count) {
    throw std::invalid_argument("the sums do not match the output");
  }
  decoder.narrow(sums.blocks, noise_of(noise), out.blocks, threads);
}

}  // namespace

NB_MODULE(_codec, m) {
  // A daemon thread may still hold a codec when the interpreter exits.
  nb::set_leak_warnings(false);
  const auto unlocked = nb::call_guard<nb::gil_scoped_release>();
  m.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Kernels* kernels : usable_kernels()) names.push_back(kernels->name);
    return names;
  });
  m.def(
      "checksum",
      [](const std::string& set, const Array<const uint8_t>& bytes) {
        return kernels_for(set).checksum(bytes.data(), bytes.size() / 4);
      },
      unlocked);
  nb::class_<View>(m, "View").def(
      nb::init<Array<uint8_t>, int, Array<const int64_t>, Array<const int32_t>>());
  nb::class_<Encoder>(m, "Encoder")
      .def("__init__",
           [](Encoder* self, const std::string& set) { new (self) Encoder(kernels_for(set)); })
      .def("survey", survey, unlocked)
      .def("price", price)
      .def("write", write_frame, unlocked);
  nb::class_<Decoder>(m, "Decoder")
      .def("__init__",
           [](Decoder* self, const std::string& set) { new (self) Decoder(kernels_for(set)); })
      .def("add", add, unlocked)
      .def("narrow", narrow, unlocked);
}
