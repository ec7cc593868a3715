// Steers a Rice frame to its size: backends/reference/steering.py, which gives the reasons.
#pragma once

#include <numeric>

#include "histograms.h"

namespace ecasq {

constexpr int kMinOffset = -32, kMaxOffset = 400;
constexpr int64_t kUnit = 1024, kFloorBytes = 48;
constexpr size_t kGlanceFrom = 1024, kGlanceSpan = 4, kLastGroups = 4, kRunGroups = 96,
                 kMaxRuns = 64;
constexpr int kTrust = 12;

inline int base_step(int mean, int step, int cap) {
  const int scale = (mean & ~7) + 8;
  return std::max(std::min(scale + cap, step), scale + kMinStep);
}

inline int slack(int values) { return 16 + 7 * int(std::sqrt(double(values))) / 2; }

struct Load {
  int64_t groups, bits, slope;

  void operator+=(const Load& more) {
    groups += more.groups, bits += more.bits, slope += more.slope;
  }
  void operator-=(const Load& less) {
    groups -= less.groups, bits -= less.bits, slope -= less.slope;
  }

  void add(bool coded, int mean, int length, int step, int cap) {
    const int rise = coded ? std::max(mean - base_step(mean, step, cap) + 52, 0) : 0;
    bits += length * (rise < 64 ? rise * rise : 128 * (rise - 32));
    slope += length * 2 * std::clamp(rise, 4, 64);
  }
};

// The scattered order of the groups, and its runs.
class Tour {
 public:
  Tour(size_t groups, uint32_t key)
      : groups_(groups), first_(mix(key)), stride_(groups * 40503 >> 16) {
    while (std::gcd(stride_, groups) != 1) ++stride_;
    while (runs < kMaxRuns && 2 * runs * kRunGroups <= groups) runs *= 2;
  }

  size_t group(size_t turn) const { return (first_ + turn * stride_) % groups_; }
  size_t first_turn(size_t run) const { return groups_ * run / runs; }

  size_t runs = 1;

 private:
  size_t groups_, first_, stride_;
};

inline std::vector<int64_t> allot(const std::vector<Load>& loads, int64_t size) {
  Load whole = {};
  for (const Load& load : loads) whole += load;
  const double shift = double(size * 8 * kUnit - whole.bits) / double(whole.slope);
  std::vector<int64_t> bytes;
  for (const Load& load : loads) {
    const double want = (double(load.bits) + shift * double(load.slope)) / (8 * kUnit);
    bytes.push_back(std::max<int64_t>(int64_t(want) - kFloorBytes * load.groups, 1));
  }
  const __int128_t spare = size - kFloorBytes * whole.groups;
  const int64_t wanted = std::accumulate(bytes.begin(), bytes.end(), int64_t{0});
  for (size_t run = 0; run < loads.size(); ++run) {
    bytes[run] = kFloorBytes * loads[run].groups + int64_t(spare * bytes[run] / wanted);
  }
  return bytes;
}

class Steering {
 public:
  Steering(Load load, int64_t size, int reserve, double planned)
      : left(size),
        load_(load),
        reserve_(reserve),
        weight_(double(kTrust * load.slope) / double(load.groups)),
        bias_((surplus() + planned) * weight_) {}

  double offset() const { return bias_ / weight_ - surplus(); }

  int64_t room(const Load& group) const {
    const double later = double(load_.bits - group.bits) / double(2 * load_.bits + 1);
    const int64_t share = int64_t(double(left) * later);
    return std::max(left - std::max(share, kFloorBytes * (load_.groups - 1)), kFloorBytes);
  }

  void record(const Load& group, int offset, int64_t size) {
    bias_ += double(size * 8 * kUnit - group.bits + offset * group.slope);
    weight_ += double(group.slope);
    load_ -= group, left -= size;
  }

  int64_t left;

 private:
  double surplus() const {
    return double((8 * left - reserve_) * kUnit - load_.bits) / double(load_.slope);
  }

  Load load_;
  int reserve_;
  double weight_, bias_;
};

inline int time_shared(double offset, uint32_t key, size_t group, bool time_share) {
  if (!time_share) return int(std::clamp<double>(std::ceil(offset), 0, kMaxOffset));
  const double draw = mix(mix(uint32_t(group)) ^ key) * 0x1p-32;
  return int(std::clamp<double>(std::floor(offset + draw), kMinOffset, kMaxOffset));
}

}  // namespace ecasq
