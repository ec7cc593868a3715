// Stage 2. The levels of a class at a step: backends/reference/levels.py, operation for operation.
#pragma once

#include <utility>

#include "histograms.h"

namespace ecasq {

// These mirror backends/interface.py.
enum Freedom { kUndithered, kEven, kAny };
using Setting = std::pair<int, int>;  // a step index relative to the class's scale, and a Freedom

struct Policy {
  bool rice;
  int lanes, max_classes;
  double table_copies;
  bool refine, time_share;
};

struct Plan {
  std::vector<Setting> coarse, fine;
  uint16_t weight;
  int step, cap;
};

struct Written {
  size_t size;
  double error, energy;
  int overruns;
};

// Where an encoder writes, and what its header says.
struct Frame {
  uint8_t* data;
  size_t size;
  uint16_t layout;
  uint32_t key;
  Noise noise;
};

struct Levels {
  int step;
  bool even;
  int last[2];                  // for each sign: the number of its last level, counted from zero
  uint8_t sides[2][kCore + 1];  // and its levels, as magnitudes in cells
  int dither;
  double error;

  double cell() const { return step_size(step + kCell); }
};

struct Price {
  double bits;
  int table;
  double total;
};

struct Design {
  Setting setting;
  Levels levels;
  Price price;
};

inline float peak_cells(const ScaleClass& scale_class, int step) {
  return scale_class.peak * reciprocal(step + kCell);
}

inline int need_of(const ScaleClass& scale_class, int step) {
  return int(std::clamp<float>(std::ceil(peak_cells(scale_class, step)), 1, kCore));
}

// In solver.cpp, rice_modes.cpp and rans_tables.cpp.
Levels solve(const ScaleClass& scale_class, int step, const Policy& policy, const Kernels& kernels);
Price rice_price(const ScaleClass& scale_class, const Levels& levels, const Policy& policy);
Price tabulate(const ScaleClass& scale_class, const Levels& levels, const Policy& policy,
               RansTable& table);

// The histograms of a bucket, and the levels that have been solved for them.
class BucketQuantizer {
 public:
  BucketQuantizer(const Kernels& kernels, const Blocks& blocks, const Policy& policy, uint32_t key,
                  int threads);

  // Valid until the next call.
  const Design& design(size_t index, Setting setting);

  const Policy policy;
  const Histograms histograms;

 private:
  Price price(const ScaleClass& scale_class, const Levels& levels) const;

  const Kernels& kernels_;
  std::vector<std::vector<Design>> designs_;  // by class
};

}  // namespace ecasq
