#include "histograms.h"

#include "parallel.h"

namespace ecasq {
namespace {

constexpr int64_t kClassSamples = 4096, kFrameSamples = 65536;
constexpr int kKindBias = 2200;  // the exponent of a mean lies in [-1081, 1024]

template <class T>
Scale from_sum(const T* values, int length, double sum, double peak) {
  Scale scale = {peak, 0, std::find(values, values + length, T{0}) != values + length};
  if (!scale.coded()) return scale;
  int exponent = 0, more = 0;
  const double fraction = std::isinf(sum) ? std::frexp(peak, &exponent)
                                          : std::frexp(std::frexp(sum, &exponent) / length, &more);
  scale.mean = 8 * (exponent + more) + int(16 * fraction) - 16;
  return scale;
}

void fetch(const Blocks& blocks, size_t block, int place, int count) {
  const size_t width = width_of(blocks.dtype);
  const uintptr_t start = uintptr_t(blocks.at<uint8_t>(block)) + size_t(place) * width;
  for (size_t byte = 0; byte < size_t(count) * width; byte += 64) {
    __builtin_prefetch(reinterpret_cast<const void*>(start + byte));
  }
}

}  // namespace

Scale scale_of(const float* values, int length, const Kernels& kernels) {
  const BlockScale found = kernels.scan(values);
  if (length < kBlock || !(found.sum >= __FLT_MIN__ && found.sum <= __FLT_MAX__)) {
    return from_sum(values, length, found.sum, found.peak);
  }
  return {found.peak, (bits_as<int32_t>(found.sum) >> 20) - 8 * (127 + 8), found.least == 0};
}

// The order of additions is that of Kernels::scan.
Scale scale_of(const double* values, int length, const Kernels&) {
  double sums[16] = {}, peaks[16] = {};
  for (int row = 0; row < kBlock; row += 16) {
    for (int i = 0; i < 16; ++i) {
      sums[i] += std::fabs(values[row + i]);
      peaks[i] = std::max(peaks[i], std::fabs(values[row + i]));
    }
  }
  for (int half = 8; half; half /= 2) {
    for (int i = 0; i < half; ++i) sums[i] += sums[i + half];
  }
  const double peak = std::isnan(sums[0]) ? sums[0] : *std::max_element(peaks, peaks + 16);
  return from_sum(values, length, sums[0], peak);
}

Normalizer::Normalizer(const Blocks& blocks, const Kernels& kernels, int exponent)
    : blocks_(blocks),
      kernels_(kernels),
      power_(-exponent),
      direct_(blocks.dtype != Dtype::kFloat64 && std::abs(exponent) <= 100) {}

const float* Normalizer::values(size_t block) {
  if (direct_) return blocks_.floats(block, kernels_, spare_);
  const auto normalize = [&](const auto* x) {
    for (int i = 0; i < kBlock; ++i) spare_[i] = float(double(x[i]) * power_.first * power_.second);
    return spare_;
  };
  double doubles[kBlock];
  if (blocks_.dtype == Dtype::kFloat64) return normalize(blocks_.padded(block, doubles));
  return normalize(blocks_.floats(block, kernels_, spare_));
}

Histograms::Histograms(const Blocks& blocks, const Kernels& kernels, int lanes, int max_classes,
                       uint32_t key, int threads) {
  std::vector<Scale> scales(blocks.count);
  std::vector<Run> runs(blocks.count);  // the shortest of each, taken while it is in cache
  parallel_ranges(blocks.count, threads, [&](size_t begin, size_t end) {
    alignas(64) float floats[kBlock];
    double doubles[kBlock];
    for (size_t b = begin; b < end; ++b) {
      fetch(blocks, std::min(b + 3, end - 1), 0, kBlock);
      if (blocks.dtype == Dtype::kFloat64) {
        scales[b] = scale_of(blocks.padded(b, doubles), blocks.lengths[b], kernels);
        continue;
      }
      const float* values = blocks.floats(b, kernels, floats);
      scales[b] = scale_of(values, blocks.lengths[b], kernels);
      std::copy_n(values + run_start(b, key, kShortestRun), kShortestRun, runs[b].values);
    }
  });
  const DefaultFloatMode mode;
  classify(blocks, scales, lanes, max_classes);
  Schedule schedule;
  schedule.sort(codes, int(classes.size()));
  parallel_for(
      classes.size(), int(std::min<size_t>(threads, blocks.count / 2048)),
      [&](size_t index, int) { sample(blocks, kernels, schedule, runs, lanes, key, index); });
}

void Histograms::classify(const Blocks& blocks, const std::vector<Scale>& scales, int lanes,
                          int max_classes) {
  uint8_t code_of[2 * kKindBias] = {};
  int lowest = 2 * kKindBias, highest = -1;
  for (const Scale& scale : scales) {
    if (!scale.coded()) continue;
    const int index = scale.kind() + kKindBias;
    code_of[index] = 1;
    lowest = std::min(lowest, index), highest = std::max(highest, index);
  }
  classes.reserve(std::min<size_t>(std::count(code_of, std::end(code_of), 1), max_classes));
  for (int index = highest; index >= lowest; --index) {
    if (code_of[index] && int(classes.size()) < max_classes) {
      classes.emplace_back((index - kKindBias) >> 1);
    }
    code_of[index] = uint8_t(kFirstClass + classes.size() - 1);
  }

  double peaks[kMaxClasses] = {};
  codes.resize(blocks.count);
  for (size_t b = 0; b < blocks.count; ++b) {
    const Scale& scale = scales[b];
    if (!scale.coded()) {
      codes[b] = scale.peak == 0 ? kZeroBlock : kNanBlock;
      finite &= scale.peak == 0;
      continue;
    }
    codes[b] = code_of[scale.kind() + kKindBias];
    const int index = codes[b] - kFirstClass;
    classes[index].blocks += 1;
    classes[index].symbols += round_up(blocks.lengths[b], lanes);
    classes[index].zeros |= scale.zeros;
    peaks[index] = std::max(peaks[index], scale.peak);
  }
  for (size_t index = 0; index < classes.size(); ++index) {
    const Power power(-classes[index].exponent);
    classes[index].peak = float(peaks[index] * power.first * power.second);
  }
}

void Histograms::sample(const Blocks& blocks, const Kernels& kernels, const Schedule& schedule,
                        const std::vector<Run>& runs, int lanes, uint32_t key, size_t index) {
  ScaleClass& scale_class = classes[index];
  const int64_t active = int64_t(schedule.order.size());
  int run = kShortestRun;
  while (run < kBlock &&
         (scale_class.blocks * run < kClassSamples || active * run < kFrameSamples)) {
    run *= 2;
  }
  uint32_t counts[2 * (kBins + 1)] = {};
  Normalizer normalizer(blocks, kernels, scale_class.exponent);
  const float scale = normalizer.scale();
  const bool kept = run == kShortestRun && normalizer.direct();
  const size_t end = schedule.bounds[index + 1];
  for (size_t i = schedule.bounds[index]; i < end; ++i) {
    const size_t block = schedule.order[i], later = schedule.order[std::min(i + 8, end - 1)];
    if (kept) {
      __builtin_prefetch(runs[later].values + kShortestRun - 1);
      __builtin_prefetch(runs[later].values);
    } else {
      fetch(blocks, later, run_start(later, key, run), run);
    }
    const int start = run_start(block, key, run);
    const int count = std::min(run, round_up(blocks.lengths[block], lanes) - start);
    const float* values = kept ? runs[block].values : normalizer.values(block) + start;
    for (int place = 0; place < count; place += kShortestRun) {
      int32_t slots[kShortestRun];
      kernels.bin(values + place, scale, slots);
      for (int32_t slot : slots) ++counts[slot];
      scale_class.samples += kShortestRun;
    }
  }
  scale_class.samples = std::max<int64_t>(scale_class.samples, 1);

  for (int sign = 0; sign < 2; ++sign) {
    double later = 0, sum = 0, squares = 0;
    for (int bin = kBins - 1; bin >= 0; --bin) {
      const double count = counts[2 * (bin + 1) + sign];
      scale_class.signs[sign].bins[bin] = {count, later, sum, squares};
      if (!counts[2 * (bin + 1) + sign]) continue;
      const double middle = (bin_edge(bin) + bin_edge(bin + 1)) / 2;
      const double width = bin_edge(bin + 1) - bin_edge(bin);
      later += count, sum += count * middle;
      squares += count * (middle * middle + width * width * (1.0 / 12));
    }
    scale_class.mean += sum;
  }
  scale_class.mean /= double(scale_class.samples);
}

}  // namespace ecasq
