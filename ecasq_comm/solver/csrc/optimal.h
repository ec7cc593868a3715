// The optimal program: error + lam * true entropy. A level's mass depends on both its neighbours,
// so a state is an interval, and a step from (k, l) to (l, j) pays for the entropy of l.
#pragma once

#include "histogram.h"

namespace ecasq::solver {

// The best quantizer of any size when each level costs `price`, and the level after a may be no
// further than reach[a]. `reach` ascends. Time and space are linear in the intervals allowed.
Levels optimal_cheapest(const Histogram& h, double lam, double price, const Levels& reach);

// The best quantizer of at most `max_levels` levels. O(p² s) time, O(p²) space. The caller knows
// that its cost, plus `price` for each inner level, is at most `ceiling`. Intervals that only
// dearer paths use are left out, which is usually most of them.
Levels optimal_capped(const Histogram& h, double lam, int max_levels, double price, double ceiling);

}  // namespace ecasq::solver
