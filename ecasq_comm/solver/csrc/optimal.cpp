#include "optimal.h"

#include <cstddef>
#include <stdexcept>
#include <utility>

#include "smawk.h"

namespace ecasq::solver {
namespace {

// For each point, the furthest one to its left that reaches it.
Levels reach_back(const Levels& reach) {
  Levels back(reach.size());
  for (int l = 0, k = 0; l < static_cast<int>(reach.size()); ++l) {
    while (reach[k] < l) ++k;
    back[l] = k;
  }
  return back;
}

Levels mirrored(const Levels& reach) {
  Levels mirror = reach_back(reach);
  std::reverse(mirror.begin(), mirror.end());
  for (int& point : mirror) point = static_cast<int>(reach.size()) - 1 - point;
  return mirror;
}

// The reach among the points low..high, counted from `low`.
Levels within(const Levels& reach, int low, int high) {
  Levels part(reach.begin() + low, reach.begin() + high + 1);
  for (int& point : part) point = std::min(point, high) - low;
  return part;
}

// For each allowed interval (l, j), the least cost of all that lies left of it, l's entropy
// included and the interval's own error not.
class States {
 public:
  States(const Histogram& h, double lam, const Levels& reach, bool traced)
      : h_(h), lam_(lam), reach_(reach), back_(reach_back(reach)), offset_(h.size() + 1) {
    for (int l = 0; l < h.size(); ++l) offset_[l + 1] = offset_[l] + (reach_[l] - l);
    cost_.assign(offset_.back(), kUnreachable);
    if (traced) previous_.resize(offset_.back());
    for (int l = 0; l <= h.first; ++l) {
      widen(h, l, reach_[l], [&](int j, const Interval& out) {
        if (j > h.first) cost_[index(l, j)] = lam * information(h.up[l] + out.near);
      });
    }
  }

  double cost(int l, int j) const { return cost_[index(l, j)]; }
  int previous(int l, int j) const { return previous_[index(l, j)]; }

  // Recomputes the intervals that leave the inner point l from those that enter it.
  void pass_through(int l, double price) {
    gather(l);
    if (entering_.empty()) return;
    leaving_.clear();
    widen(h_, l, reach_[l], [&](int, const Interval& out) { leaving_.push_back(out.near); });
    // Mass from the right ascends along the rows, and mass from the left along the columns.
    // `information` is concave, which makes that matrix Monge.
    const int rows = static_cast<int>(leaving_.size());
    smawk_.solve(rows, static_cast<int>(entering_.size()), [&](int row, int column) {
      return entering_[column].cost + lam_ * information(entering_[column].mass + leaving_[row]);
    });
    for (int row = 0; row < rows; ++row) {
      cost_[offset_[l] + row] = smawk_.least[row] + price;
      if (!previous_.empty()) previous_[offset_[l] + row] = entering_[smawk_.column[row]].from;
    }
  }

  // The last interval of the cheapest whole quantizer.
  std::pair<int, int> best_ending() {
    double least = kUnreachable;
    std::pair<int, int> best;
    for (int end = h_.last; end < h_.size(); ++end) {
      gather(end);
      for (const Entering& in : entering_) {
        const double total = in.cost + lam_ * information(in.mass + h_.down[end]);
        if (total < least) least = total, best = {in.from, end};
      }
    }
    return best;
  }

 private:
  struct Entering {
    double cost, mass;
    int from;
  };

  std::size_t index(int l, int j) const { return offset_[l] + (j - l - 1); }

  void gather(int l) {
    entering_.clear();
    widen(h_, l, back_[l], [&](int k, const Interval& in) {
      if (cost(k, l) < kUnreachable) entering_.push_back({cost(k, l) + in.error, in.near, k});
    });
  }

  const Histogram& h_;
  double lam_;
  Levels reach_, back_;  // the furthest neighbour of each point, to the right and to the left
  std::vector<std::size_t> offset_;
  std::vector<double> cost_;
  Levels previous_;
  std::vector<Entering> entering_;
  std::vector<double> leaving_;
  Smawk smawk_;
};

// The states of paths of any length. Ascending, each point sees the final costs left of it.
States priced(const Histogram& h, const Levels& reach, double lam, double price, bool traced) {
  States states(h, lam, reach, traced);
  for (int l = h.first + 1; l < h.last; ++l) states.pass_through(l, price);
  return states;
}

// The states of paths with at most so many intervals. Descending, one array holds both layers.
States layered(const Histogram& h, const Levels& reach, double lam, int intervals) {
  States states(h, lam, reach, /*traced=*/false);
  while (--intervals > 0) {
    for (int l = h.last - 1; l > h.first; --l) states.pass_through(l, 0);
  }
  return states;
}

// Calls visit(l, j, cost) with the least cost of a whole path through each interval. `backward`
// holds the states of the mirror image.
template <class Visit>
void join(const Histogram& h, const Levels& reach, const States& forward, const States& backward,
          Visit visit) {
  const int top = h.size() - 1;
  for (int l = 0; l < h.last; ++l) {
    widen(h, l, reach[l], [&](int j, const Interval& between) {
      visit(l, j, forward.cost(l, j) + between.error + backward.cost(top - j, top - l));
    });
  }
}

// An interval of a best path with at most `before` intervals to its left and `after` to its right.
std::pair<int, int> middle_interval(const Histogram& h, const Levels& reach, double lam, int before,
                                    int after) {
  const Histogram mirror = h.mirrored();
  double least = kUnreachable;
  std::pair<int, int> best;
  join(h, reach, layered(h, reach, lam, before + 1),
       layered(mirror, mirrored(reach), lam, after + 1), [&](int l, int j, double cost) {
         if (cost < least) least = cost, best = {l, j};
       });
  if (least == kUnreachable) throw std::invalid_argument("no quantizer is below the ceiling");
  return best;
}

Levels hirschberg(const Histogram& h, const Levels& reach, double lam, int intervals) {
  intervals = std::min(intervals, h.last - h.first);
  const int before = (intervals - 1) / 2, after = intervals - 1 - before;
  const auto [l, j] = middle_interval(h, reach, lam, before, after);
  const Interval middle = interval(h, l, j);
  Levels levels{l}, rest{0};
  if (l > h.first) levels = hirschberg(h.until(l, middle.near), within(reach, 0, l), lam, before);
  if (j < h.last) {
    rest = hirschberg(h.from(j, middle.far), within(reach, j, h.size() - 1), lam, after);
  }
  for (int level : rest) levels.push_back(j + level);
  return levels;
}

// The shortest reach that allows every path whose priced cost is at most `ceiling`.
Levels reach_below(const Histogram& h, double lam, double price, double ceiling) {
  const Levels all(h.size(), h.size() - 1);
  const Histogram mirror = h.mirrored();
  Levels reach(h.size());
  join(h, all, priced(h, all, lam, price, /*traced=*/false),
       priced(mirror, all, lam, price, /*traced=*/false), [&](int l, int j, double cost) {
         if (cost <= ceiling) reach[l] = j;
       });
  for (int l = 0, furthest = 0; l < h.size(); ++l) {
    reach[l] = furthest = std::max({furthest, reach[l], std::min(l + 1, h.size() - 1)});
  }
  return reach;
}

}  // namespace

Levels optimal_cheapest(const Histogram& h, double lam, double price, const Levels& reach) {
  States states = priced(h, reach, lam, price, /*traced=*/true);
  auto [l, j] = states.best_ending();
  Levels levels{j, l};
  while (l > h.first) {
    j = std::exchange(l, states.previous(l, j));
    levels.push_back(l);
  }
  std::reverse(levels.begin(), levels.end());
  return levels;
}

Levels optimal_capped(const Histogram& h, double lam, int max_levels, double price,
                      double ceiling) {
  return hirschberg(h, reach_below(h, lam, price, ceiling), lam, max_levels - 1);
}

}  // namespace ecasq::solver
