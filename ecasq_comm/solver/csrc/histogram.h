// The histogram of ecasq_comm/solver/histogram.py, which also maps the paper's symbols to ours.
//
// The paper gets an interval's sums from differences of prefix sums. Those cancel: one far outlier
// or a large offset leaves no correct digit in the bulk. Here an interval is widened one point at a
// time, which is O(1) as well and adds only non-negative terms.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "information.h"

namespace ecasq::solver {

using Levels = std::vector<int>;

constexpr double kUnreachable = std::numeric_limits<double>::infinity();

// A quantizer is a path from a start (a point at or below `first`) through inner points to an end
// (at or above `last`). A start owns its `up` mass outright and an end its `down` mass, so a part
// of a problem is again a histogram, and a backward program is the forward one on its mirror image.
struct Histogram {
  std::vector<double> points, up, down;
  int first, last;

  int size() const { return static_cast<int>(points.size()); }

  Histogram mirrored() const {
    Histogram mirror{{points.rbegin(), points.rend()},
                     {down.rbegin(), down.rend()},
                     {up.rbegin(), up.rend()},
                     size() - 1 - last,
                     size() - 1 - first};
    for (double& point : mirror.points) point = -point;
    return mirror;
  }

  // The problem left of a level at `end`, which receives `mass` from its right.
  Histogram until(int end, double mass) const {
    Histogram part = slice(0, end + 1, first, end);
    part.down.back() = mass;
    return part;
  }

  // The problem right of a level at `start`, which receives `mass` from its left.
  Histogram from(int start, double mass) const {
    Histogram part = slice(start, size(), 0, last - start);
    part.up.front() = mass;
    return part;
  }

 private:
  Histogram slice(int begin, int end, int new_first, int new_last) const {
    const auto cut = [=](const std::vector<double>& all) {
      return std::vector<double>(all.begin() + begin, all.begin() + end);
    };
    return {cut(points), cut(up), cut(down), new_first, new_last};
  }
};

// Two adjacent levels, seen from one of them.
struct Interval {
  double error;
  double near;  // mass rounded to the level that it is seen from
  double far;   // mass rounded to the other
};

// Calls visit(other, interval) for each point after `anchor` as far as `limit`, on either side.
template <class Visit>
void widen(const Histogram& h, int anchor, int limit, Visit visit) {
  const int step = limit > anchor ? 1 : -1;
  const double own = step > 0 ? h.down[anchor] : h.up[anchor];
  const std::vector<double>& arriving = step > 0 ? h.up : h.down;
  // Over the points inside: mass, its moments about the anchor and about the other end, and error.
  double mass = 0, from_anchor = 0, from_other = 0, error = 0;
  for (int other = anchor; other != limit;) {
    other += step;
    const double gap = std::abs(h.points[other] - h.points[other - step]);
    const double width = std::abs(h.points[other] - h.points[anchor]);
    from_other += mass * gap;
    error += from_anchor * gap;
    visit(other, Interval{error, own + from_other / width, arriving[other] + from_anchor / width});
    const double passed = h.up[other] + h.down[other];
    mass += passed;
    from_anchor += passed * width;
  }
}

inline Interval interval(const Histogram& h, int anchor, int other) {
  Interval widest{};
  widen(h, anchor, other, [&](int, const Interval& next) { widest = next; });
  return widest;
}

// Rounds on to the points `kept`: writes their masses and returns the error that this adds.
inline double round_to(const Histogram& h, const Levels& kept, double* up, double* down) {
  double error = 0;
  up[0] = h.up[kept.front()];
  down[kept.size() - 1] = h.down[kept.back()];
  for (std::size_t i = 1; i < kept.size(); ++i) {
    const Interval between = interval(h, kept[i - 1], kept[i]);
    error += between.error;
    down[i - 1] = between.near;
    up[i] = between.far;
  }
  return error;
}

}  // namespace ecasq::solver
