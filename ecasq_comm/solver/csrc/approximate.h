// The approximate program: a shortest path under error + lam * surrogate entropy.
#pragma once

#include "histogram.h"

namespace ecasq::solver {

class Approximate {
 public:
  struct Terms {
    double error, bits;
  };

  // Cached, every interval is tabulated once for all λ in O(p²) space. Streamed, space is O(p).
  Approximate(Histogram histogram, bool cached);

  // The best quantizer of any size when each level costs `price`. O(p²) time.
  Levels cheapest(double lam, double price) const;

  // The best quantizer of at most `max_levels` levels. O(p² s) time.
  Levels capped(double lam, int max_levels) const;

 private:
  Histogram histogram_;
  std::vector<Terms> table_;  // row b holds the intervals (a, b); empty when streamed
};

}  // namespace ecasq::solver
