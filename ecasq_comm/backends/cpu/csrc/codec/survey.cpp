#include "survey.h"

#include "parallel.h"

namespace ecasq {
namespace {

constexpr int64_t kClassSamples = 4096, kFrameSamples = 65536;
constexpr int kExponentBias = 1100;  // frexp of a mean lies in [-1081, 1024]

struct Scale {
  double sum, peak;
};

// The order of additions is that of Kernels::scan.
Scale scan_doubles(const double* x) {
  double sums[16] = {}, peaks[16] = {};
  for (int row = 0; row < kBlock; row += 16) {
    for (int i = 0; i < 16; ++i) {
      sums[i] += std::fabs(x[row + i]);
      peaks[i] = std::max(peaks[i], std::fabs(x[row + i]));
    }
  }
  for (int half = 8; half; half /= 2) {
    for (int i = 0; i < half; ++i) sums[i] += sums[i + half];
  }
  return {sums[0], std::isnan(sums[0]) ? sums[0] : *std::max_element(peaks, peaks + 16)};
}

int run_start(size_t block, uint32_t key, int run) {
  return int(mix(uint32_t(block) + key) * run) & (kBlock - 1);
}

Scale scan_block(const Blocks& blocks, const Kernels& kernels, size_t block, uint32_t key,
                 float* run) {
  if (blocks.dtype == Dtype::kFloat64) {
    double spare[kBlock];
    return scan_doubles(blocks.padded(block, spare));
  }
  alignas(64) float spare[kBlock];
  const float* values = blocks.floats(block, kernels, spare);
  const BlockScale scale = kernels.scan(values);
  std::copy_n(values + run_start(block, key, kShortestRun), kShortestRun, run);
  return {scale.sum, scale.peak};
}

int exponent_of(Scale scale, int length) {
  const int field = int(bits_as<uint64_t>(scale.sum) >> 52 & 0x7FF);
  if (length == kBlock && field > 0 && field < 0x7FF) return field - 1022 - 8;
  int exponent = 0, more = 0;
  if (std::isinf(scale.sum)) {
    std::frexp(scale.peak, &exponent);
  } else {
    std::frexp(std::frexp(scale.sum, &exponent) / length, &more);
  }
  return exponent + more;
}

bool is_coded(double peak) { return peak > 0 && std::isfinite(peak); }

void fetch(const Blocks& blocks, size_t block, int place, int count) {
  const size_t width = width_of(blocks.dtype);
  const uintptr_t start = uintptr_t(blocks.at<uint8_t>(block)) + size_t(place) * width;
  for (size_t byte = 0; byte < size_t(count) * width; byte += 64) {
    __builtin_prefetch(reinterpret_cast<const void*>(start + byte));
  }
}

}  // namespace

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

void Survey::take(const Blocks& blocks, const Kernels& kernels, int lanes, int max_classes,
                  uint32_t key, int threads) {
  peaks_.resize(blocks.count);
  exponents_.resize(blocks.count);
  runs_.resize(blocks.count * kShortestRun);
  parallel_ranges(blocks.count, threads, [&](size_t begin, size_t end) {
    for (size_t b = begin; b < end; ++b) {
      fetch(blocks, std::min(b + 3, end - 1), 0, kBlock);
      const Scale scale = scan_block(blocks, kernels, b, key, &runs_[b * kShortestRun]);
      peaks_[b] = scale.peak;
      exponents_[b] = int16_t(is_coded(scale.peak) ? exponent_of(scale, blocks.lengths[b]) : 0);
    }
  });
  const DefaultFloatMode mode;
  classify(blocks, lanes, max_classes);
  schedule.sort(codes, int(classes.size()));
  parallel_for(classes.size(), int(std::min<size_t>(threads, blocks.count / 2048)),
               [&](size_t index, int) { sample(blocks, kernels, lanes, key, index); });
}

void Survey::classify(const Blocks& blocks, int lanes, int max_classes) {
  uint8_t code_of[2 * kExponentBias] = {};
  int lowest = 2 * kExponentBias, highest = -1;
  for (size_t b = 0; b < blocks.count; ++b) {
    if (!is_coded(peaks_[b])) continue;
    const int index = exponents_[b] + kExponentBias;
    code_of[index] = 1;
    lowest = std::min(lowest, index), highest = std::max(highest, index);
  }
  classes.clear();
  for (int index = highest; index >= lowest; --index) {
    if (code_of[index] && int(classes.size()) < max_classes) {
      classes.emplace_back().exponent = index - kExponentBias;
    }
    code_of[index] = uint8_t(kFirstClass + classes.size() - 1);
  }

  double peaks[kMaxClasses] = {};
  codes.resize(blocks.count);
  finite = true;
  for (size_t b = 0; b < blocks.count; ++b) {
    if (!is_coded(peaks_[b])) {
      codes[b] = peaks_[b] == 0 ? kZeroBlock : kNanBlock;
      finite &= peaks_[b] == 0;
      continue;
    }
    codes[b] = code_of[exponents_[b] + kExponentBias];
    const int index = codes[b] - kFirstClass;
    classes[index].blocks += 1;
    classes[index].symbols += round_up(blocks.lengths[b], lanes);
    peaks[index] = std::max(peaks[index], peaks_[b]);
  }
  for (size_t index = 0; index < classes.size(); ++index) {
    const Power power(-classes[index].exponent);
    classes[index].peak = float(peaks[index] * power.first * power.second);
  }
}

void Survey::sample(const Blocks& blocks, const Kernels& kernels, int lanes, uint32_t key,
                    size_t index) {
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
      __builtin_prefetch(&runs_[later * kShortestRun + kShortestRun - 1]);
      __builtin_prefetch(&runs_[later * kShortestRun]);
    } else {
      fetch(blocks, later, run_start(later, key, run), run);
    }
    const int start = run_start(block, key, run);
    const int count = std::min(run, round_up(blocks.lengths[block], lanes) - start);
    const float* values = kept ? &runs_[block * kShortestRun] : normalizer.values(block) + start;
    for (int place = 0; place < count; place += kShortestRun) {
      int32_t slots[kShortestRun];
      kernels.bin(values + place, scale, slots);
      for (int32_t slot : slots) ++counts[slot];
      scale_class.samples += kShortestRun;
    }
  }
  scale_class.samples = std::max<int64_t>(scale_class.samples, 1);

  for (int sign = 0; sign < 2; ++sign) {
    Histogram& histogram = scale_class.signs[sign];
    double count = 0, sum = 0;
    for (int bin = kBins - 1; bin >= 0; --bin) {
      histogram.counts[bin] = counts[2 * (bin + 1) + sign];
      histogram.later_counts[bin] = count;
      histogram.later_sums[bin] = sum;
      count += histogram.counts[bin];
      sum += histogram.counts[bin] * ((bin_edge(bin) + bin_edge(bin + 1)) / 2);
    }
    scale_class.mean += sum / double(scale_class.samples);
  }
}

}  // namespace ecasq
