#include "move.h"

namespace ecasq::solver {
namespace {

// What a level would cost, and the mass that it would get, at each point.
struct Places {
  std::vector<double> cost, mass;
};

// Adds one side of level i at the points low..high: the interval's error and the neighbour's
// entropy, which the paper's text leaves out although the move changes it.
void add_side(const Histogram& h, double lam, const Levels& levels, int i, int side, int low,
              int high, Places& places) {
  const std::vector<double>& owned = side < 0 ? h.up : h.down;
  const auto exists = [&](int n) { return n >= 0 && n < static_cast<int>(levels.size()); };
  if (!exists(i + side)) {
    for (int at = low; at <= high; ++at) places.mass[at] += owned[at];
    return;
  }
  const int neighbour = levels[i + side];
  const double beyond =
      exists(i + 2 * side) ? interval(h, neighbour, levels[i + 2 * side]).near : owned[neighbour];
  widen(h, neighbour, side < 0 ? high : low, [&](int at, const Interval& between) {
    if (at < low || at > high) return;
    places.cost[at] += between.error + lam * information(beyond + between.near);
    places.mass[at] += between.far;
  });
}

}  // namespace

Levels move_levels(const Histogram& h, double lam, Levels levels) {
  const int top = static_cast<int>(levels.size()) - 1;
  Places places{std::vector<double>(h.size()), std::vector<double>(h.size())};
  for (int colour = 0; colour < 3; ++colour) {
    for (int i = colour; i <= top; i += 3) {
      const int low = i == 0 ? 0 : i == top ? h.last : std::max(levels[i - 1], h.first) + 1;
      const int high = i == top ? h.size() - 1
                       : i == 0 ? h.first
                                : std::min(levels[i + 1], h.last) - 1;
      for (int at = low; at <= high; ++at) places.cost[at] = places.mass[at] = 0;
      for (int side : {-1, 1}) add_side(h, lam, levels, i, side, low, high, places);
      for (int at = low; at <= high; ++at) places.cost[at] += lam * information(places.mass[at]);
      for (int at = low; at <= high; ++at) {
        if (places.cost[at] < places.cost[levels[i]]) levels[i] = at;
      }
    }
  }
  return levels;
}

}  // namespace ecasq::solver
