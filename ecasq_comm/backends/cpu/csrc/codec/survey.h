// Block scales, classes and sampled histograms: backends/reference/survey.py.
#pragma once

#include "blocks.h"

namespace ecasq {

struct Histogram {
  uint32_t counts[kBins];
  double later_counts[kBins], later_sums[kBins];  // over the bins above each one
};

inline double bin_edge(int bin) {
  return bits_as<double>(uint64_t(((1023 + kLowestOctave) << 4) + bin) << 48);
}

struct ScaleClass {
  int exponent;
  int64_t blocks, symbols, samples;
  double mean;         // of the samples' magnitudes, in units of the scale
  float peak;          // in units of the scale
  Histogram signs[2];  // positive values, then negative ones
};

// Reads blocks of one class in units of its scale: values[i] * scale, in one rounding.
class Normalizer {
 public:
  Normalizer(const Blocks& blocks, const Kernels& kernels, int exponent);
  const float* values(size_t block);
  bool direct() const { return direct_; }
  float scale() const { return direct_ ? float(power_.first * power_.second) : 1.0f; }

 private:
  const Blocks& blocks_;
  const Kernels& kernels_;
  Power power_;
  bool direct_;  // the scale is a float, also when multiplied by a number of cells
  alignas(64) float spare_[kBlock];
};

class Survey {
 public:
  void take(const Blocks& blocks, const Kernels& kernels, int lanes, int max_classes, uint32_t key,
            int threads);

  std::vector<ScaleClass> classes;
  std::vector<uint8_t> codes;
  Schedule schedule;
  bool finite = true;

 private:
  void classify(const Blocks& blocks, int lanes, int max_classes);
  void sample(const Blocks& blocks, const Kernels& kernels, int lanes, uint32_t key, size_t index);

  std::vector<double> peaks_;
  std::vector<int16_t> exponents_;
  std::vector<float> runs_;  // each block's shortest run, kept while the scan has it in cache
};

}  // namespace ecasq
