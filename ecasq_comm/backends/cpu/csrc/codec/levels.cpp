#include "levels.h"

#include "entropy.h"

namespace ecasq {
namespace {

// UNEVEN_MARGIN and ADDED_BIT of backends/margins.py
constexpr double kRiceMargin = 0.15, kRansMargin = 0.01, kAddedBit = 1.5;

const Policy& checked(const Policy& policy) {
  if ((policy.lanes != 16 && policy.lanes != kMaxLanes) || policy.max_classes < 1 ||
      policy.max_classes > kMaxClasses) {
    throw std::invalid_argument("the number of lanes or of classes is out of range");
  }
  return policy;
}

Levels lattice(const ScaleClass& scale_class, int step) {
  const int last = (need_of(scale_class, step) + kCellsPerStep - 1) / kCellsPerStep;
  Levels levels = {step, true, {last, last}, {}, 0, 0};
  for (int k = 0; k <= last; ++k)
    levels.sides[0][k] = levels.sides[1][k] = uint8_t(kCellsPerStep * k);
  return levels;
}

// Sets the dither and the error.
Levels assessed(const ScaleClass& scale_class, Levels levels, bool dithered) {
  const double cell = levels.cell(), per_square = 1 / (cell * cell);
  double error = 0, slope = 0;
  for (int sign = 0; sign < 2; ++sign) {
    const uint8_t* side = levels.sides[sign];
    double errors = 0, slopes = 0;
    Beyond lower = scale_class.signs[sign].beyond(0);
    for (int k = 1; k <= levels.last[sign]; ++k) {
      const Beyond upper = scale_class.signs[sign].beyond(side[k] * cell);
      const double gap = side[k] - side[k - 1],
                   chord = (lower.excess + upper.excess) * (gap * cell);
      const double within = (chord + (upper.spread - lower.spread)) * per_square;
      errors += within, slopes += within / gap, lower = upper;
    }
    error += errors + lower.above * (kCellsPerStep * kCellsPerStep / 6.0);
    slope += slopes + lower.above * (kCellsPerStep / 6.0);
  }
  error /= double(scale_class.samples), slope /= double(scale_class.samples);
  levels.dither = dithered ? std::clamp(int(6 / kDitherUnit * slope + 0.5), 0, 127) : 0;
  const double w = levels.dither * double{kDitherUnit};
  levels.error = error + w * (w / 12 - slope);
  return levels;
}

}  // namespace

BucketQuantizer::BucketQuantizer(const Kernels& kernels, const Blocks& blocks, const Policy& terms,
                                 uint32_t key, int threads)
    : policy(checked(terms)),
      histograms(blocks, kernels, policy.lanes, policy.max_classes, key, threads),
      kernels_(kernels),
      designs_(histograms.classes.size()) {}

Price BucketQuantizer::price(const ScaleClass& scale_class, const Levels& levels) const {
  if (policy.rice) return rice_price(scale_class, levels, policy);
  RansTable table;
  return tabulate(scale_class, levels, policy, table);
}

const Design& BucketQuantizer::design(size_t index, Setting setting) {
  const auto [step, freedom] = setting;
  if (index >= designs_.size() || step < kMinStep || step > kMaxStep) {
    throw std::invalid_argument("a class or a step is out of range");
  }
  for (const Design& known : designs_[index]) {
    if (known.setting == setting) return known;
  }
  const ScaleClass& each = histograms.classes[index];
  const bool dithered = freedom != kUndithered && !each.zeros;
  Design best = {setting, assessed(each, lattice(each, step), dithered), {}};
  best.price = price(each, best.levels);
  if (freedom == kAny) {
    const Levels rival = assessed(each, solve(each, step, policy, kernels_), dithered);
    const Price cost = price(each, rival);
    const double share = std::min(best.levels.dither * double{kDitherUnit} / kCellsPerStep, 1.0);
    const double saved = best.price.total - cost.total;
    const double gain = (best.levels.error - rival.error) +
                        kWideLambda * (1 - share / 2) * std::min(saved, kAddedBit * saved);
    if (gain > (policy.rice ? kRiceMargin : kRansMargin) * best.levels.error) {
      best = {setting, rival, cost};
    }
  }
  return designs_[index].emplace_back(best);
}

}  // namespace ecasq
