// The paper's h(m) = -m log2 m. The programs spend most of their time here, so the logarithm is
// inlined and has none of libm's special cases. Its error is a few units in the last place.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>

namespace ecasq::solver {

constexpr int kLogTableBits = 8;

struct LogNode {
  double inverse, log2;  // of 1 + i / 256
};

inline const std::array<LogNode, 1 << kLogTableBits> kLogTable = [] {
  std::array<LogNode, 1 << kLogTableBits> table;
  for (std::size_t i = 0; i < table.size(); ++i) {
    const double node = 1 + static_cast<double>(i) / table.size();
    table[i] = {1 / node, std::log2(node)};
  }
  return table;
}();

// `mass` is finite and not negative. Zero and subnormals read as 2^-1023, which leaves a product
// of zero or next to it.
inline double information(double mass) {
  constexpr int kDropped = 52 - kLogTableBits;
  constexpr double kLog2E = 1.4426950408889634;
  std::uint64_t bits;
  std::memcpy(&bits, &mass, sizeof bits);
  const LogNode& node = kLogTable[(bits >> kDropped) % kLogTable.size()];
  const auto rest = static_cast<std::int64_t>(bits & ((std::uint64_t{1} << kDropped) - 1));
  // mass = 2^exponent * node * (1 + r) with r < 2^-8, where six terms of ln(1 + r) are enough.
  const double r = rest * 0x1p-52 * node.inverse, square = r * r;
  const double series =
      (kLog2E - r * (kLog2E / 2)) +
      square * ((kLog2E / 3 - r * (kLog2E / 4)) + square * (kLog2E / 5 - r * (kLog2E / 6)));
  return mass * (((1023 - static_cast<int>(bits >> 52)) - node.log2) - r * series);
}

}  // namespace ecasq::solver
