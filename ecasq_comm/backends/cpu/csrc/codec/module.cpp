// Python bindings. Arrays come as plain bytes, so the module needs nothing of torch.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "dispatch.h"
#include "rans_decoder.h"
#include "rans_encoder.h"
#include "rice_decoder.h"
#include "rice_encoder.h"

namespace nb = nanobind;
using namespace ecasq;

namespace {

template <class T>
using Array = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
using Rows = nb::ndarray<const uint8_t, nb::ndim<2>, nb::device::cpu>;
using Integers = std::vector<int64_t>;
using Reals = std::vector<double>;
using Settings = std::vector<Setting>;
using PolicyFields = std::tuple<bool, int, int, double, bool, bool>;
using PlanFields = std::tuple<Settings, Settings, uint16_t, int, int>;
using SumFields = std::tuple<double, bool, bool>;
using Keys = std::tuple<uint16_t, uint32_t, uint32_t, uint32_t, bool>;  // layout, key, noise

template <class Struct, class Tuple>
Struct from_fields(const Tuple& fields) {
  return std::apply([](const auto&... each) { return Struct{each...}; }, fields);
}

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

// The scratch memory of both coders, for one instruction set.
struct Coders {
  explicit Coders(const Kernels& set)
      : kernels(set), rice_encoder(set), rice_decoder(set), rans_encoder(set), rans_decoder(set) {}

  const Kernels& kernels;
  RiceEncoder rice_encoder;
  RiceDecoder rice_decoder;
  RansEncoder rans_encoder;
  RansDecoder rans_decoder;
};

Frame frame_of(const Array<uint8_t>& bytes, const Keys& keys) {
  const auto [layout, key, low, high, flip] = keys;
  return {bytes.data(), bytes.size(), layout, key, {low, high, flip}};
}

auto fields_of(const Written& written) {
  return std::make_tuple(written.size, written.error, written.energy, written.overruns);
}

auto classes(const BucketQuantizer& quantizer) {
  Integers exponents, blocks, symbols, samples;
  Reals means, peaks;
  for (const ScaleClass& each : quantizer.histograms.classes) {
    exponents.push_back(each.exponent), blocks.push_back(each.blocks);
    symbols.push_back(each.symbols), samples.push_back(each.samples);
    means.push_back(each.mean), peaks.push_back(each.peak);
  }
  return std::make_tuple(exponents, blocks, symbols, samples, means, peaks,
                         quantizer.histograms.finite);
}

auto price(BucketQuantizer& quantizer, const Settings& settings) {
  const DefaultFloatMode mode;
  std::tuple<Reals, Integers, std::vector<bool>> prices;
  for (size_t index = 0; index < settings.size(); ++index) {
    const Design& design = quantizer.design(index, settings[index]);
    std::get<0>(prices).push_back(design.price.bits);
    std::get<1>(prices).push_back(design.price.table);
    std::get<2>(prices).push_back(!design.levels.even);
  }
  return prices;
}

auto census(const BucketQuantizer& quantizer, const Array<const int32_t>& members,
            const Array<const int32_t>& lengths) {
  const std::vector<uint8_t>& codes = quantizer.histograms.codes;
  if (lengths.size() != codes.size())
    throw std::invalid_argument("these are not the sampled blocks");
  Integers blocks(quantizer.histograms.classes.size()), symbols(blocks);
  for (size_t i = 0; i < members.size(); ++i) {
    const int index = codes.at(size_t(members(i))) - kFirstClass;
    if (index >= 0)
      ++blocks[index], symbols[index] += round_up(lengths(members(i)), quantizer.policy.lanes);
  }
  return std::make_pair(blocks, symbols);
}

auto write_rans(Coders& coders, BucketQuantizer& quantizer, const View& part,
                const Array<const int32_t>& members, const PlanFields& plan, uint16_t chunk_blocks,
                const Keys& keys, const Array<uint8_t>& frame, int threads) {
  if (members.size() != part.blocks.count) throw std::invalid_argument("a block was not sampled");
  return fields_of(coders.rans_encoder.write(quantizer, part.blocks, members.data(),
                                             from_fields<Plan>(plan), chunk_blocks,
                                             frame_of(frame, keys), threads));
}

auto write_rice(Coders& coders, BucketQuantizer& quantizer, const View& part,
                const PlanFields& plan, const Keys& keys, const Array<uint8_t>& frame, bool keep,
                int threads) {
  return fields_of(coders.rice_encoder.write(quantizer, part.blocks, from_fields<Plan>(plan),
                                             frame_of(frame, keys), keep, threads));
}

void add_rans(Coders& coders, const Array<const uint8_t>& frame, const View& total,
              const SumFields& how, int threads) {
  coders.rans_decoder.add(frame.data(), frame.size(), total.blocks, from_fields<Sum>(how), threads);
}

void add_rice(Coders& coders, const Rows& frames, const View& out, const SumFields& how, int kept,
              int threads) {
  if (frames.stride(1) != 1) throw std::invalid_argument("a frame's bytes must be contiguous");
  std::vector<const uint8_t*> rows;
  for (size_t row = 0; row < frames.shape(0); ++row)
    rows.push_back(frames.data() + int64_t(row) * frames.stride(0));
  coders.rice_decoder.add(rows, frames.shape(1), out.blocks, from_fields<Sum>(how), kept, threads);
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
  nb::class_<View>(m, "View").def(
      nb::init<Array<uint8_t>, int, Array<const int64_t>, Array<const int32_t>>());
  nb::class_<BucketQuantizer>(m, "BucketQuantizer")
      .def("__init__",
           [](BucketQuantizer* self, const Coders& coders, const View& x,
              const PolicyFields& policy, uint32_t key, int threads) {
             const nb::gil_scoped_release released;
             new (self) BucketQuantizer(coders.kernels, x.blocks, from_fields<Policy>(policy), key,
                                        threads);
           })
      .def("classes", classes)
      .def("price", price)
      .def("census", census);
  nb::class_<Coders>(m, "Coders")
      .def("__init__",
           [](Coders* self, const std::string& set) { new (self) Coders(kernels_for(set)); })
      .def("write_rans", write_rans, unlocked)
      .def("write_rice", write_rice, unlocked)
      .def("add_rans", add_rans, unlocked)
      .def("add_rice", add_rice, unlocked)
      .def(
          "downcast",
          [](const Coders& coders, const View& sums, uint32_t key, bool saturate, const View& out,
             int threads) {
            downcast(coders.kernels, sums.blocks, key, saturate, out.blocks, threads);
          },
          unlocked)
      .def(
          "checksum",
          [](const Coders& coders, const Array<const uint8_t>& bytes) {
            return coders.kernels.checksum(bytes.data(), bytes.size() / 4);
          },
          unlocked);
}
