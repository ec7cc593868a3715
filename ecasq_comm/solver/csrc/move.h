// The paper's three-colour refinement.
#pragma once

#include "histogram.h"

namespace ecasq::solver {

// One round: each level in turn goes to its best place between its neighbours. O(p) time.
Levels move_levels(const Histogram& h, double lam, Levels levels);

}  // namespace ecasq::solver
