// Stage 1. Block scales, classes and sampled histograms: backends/reference/histograms.py.
#pragma once

#include "rans_schedule.h"

namespace ecasq {

struct Scale {
  double peak;  // 0 for a block of zeros; inf or NaN if a value is
  int mean;     // as a step index
  bool zeros;

  bool coded() const { return peak > 0 && peak < HUGE_VAL; }
  int exponent() const { return (mean >> 3) + 1; }
  int kind() const { return 2 * exponent() + !zeros; }
};

// Of `length` values, which are padded with zeros to a block.
Scale scale_of(const float* values, int length, const Kernels& kernels);
Scale scale_of(const double* values, int length, const Kernels& kernels);

// Where the random run of a block starts.
inline int run_start(size_t block, uint32_t key, int run) {
  return int(mix(uint32_t(block) + key) * run) & (kBlock - 1);
}

inline double bin_edge(int bin) {
  return bits_as<double>(uint64_t(((1023 + kLowestOctave) << 4) + bin) << 48);
}

// Of the values above some magnitude: their number, and the sums of their distances from it and of
// the squares of those.
struct Beyond {
  double above, excess, spread;
};

struct Histogram {
  struct Bin {
    double count, later_count, later_sum, later_squares;  // "later" is over the bins above
  } bins[kBins];

  Beyond beyond(double y) const {
    y = std::min(y, bin_edge(kBins));
    const int place = int(bits_as<uint64_t>(y) >> 48) - ((1023 + kLowestOctave) << 4);
    const int index = std::clamp(place, 0, kBins - 1);
    const Bin& bin = bins[index];
    const double low = std::max(y, bin_edge(index)), high = bin_edge(index + 1);
    const double part = bin.count * ((high - low) * two_to(4 - kLowestOctave - (index >> 4)));
    const double near = low - y, far = high - y, excess = bin.later_sum - y * bin.later_count;
    const double within = (near * near + near * far + far * far) * (1.0 / 3);
    return {bin.later_count + part, excess + part * ((near + far) / 2),
            (bin.later_squares - y * (bin.later_sum + excess)) + part * within};
  }
};

struct ScaleClass {
  explicit ScaleClass(int scale) : exponent(scale) {}

  int exponent;
  bool zeros = false;
  int64_t blocks = 0, symbols = 0, samples = 0;
  double mean = 0;     // of the samples' magnitudes, in units of the scale
  float peak = 0;      // in units of the scale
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

class Histograms {
 public:
  Histograms(const Blocks& blocks, const Kernels& kernels, int lanes, int max_classes, uint32_t key,
             int threads);

  std::vector<ScaleClass> classes;
  std::vector<uint8_t> codes;  // by block, as in a rANS body
  bool finite = true;

 private:
  struct Run {
    Run() {}  // leaves it as it is
    float values[kShortestRun];
  };

  void classify(const Blocks& blocks, const std::vector<Scale>& scales, int lanes, int max_classes);
  void sample(const Blocks& blocks, const Kernels& kernels, const Schedule& schedule,
              const std::vector<Run>& runs, int lanes, uint32_t key, size_t index);
};

}  // namespace ecasq
