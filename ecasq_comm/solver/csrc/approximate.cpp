#include "approximate.h"

#include <cstddef>
#include <utility>

namespace ecasq::solver {
namespace {

using Terms = Approximate::Terms;

std::size_t row_offset(int b) { return static_cast<std::size_t>(b) * (b - 1) / 2; }

// Fills row[a] for each a < b. Mass that an outer level owns joins the symbol that rounds to it.
void fill_row(const Histogram& h, int b, Terms* row) {
  const double owned = b >= h.last ? h.down[b] : 0;
  widen(h, b, 0, [&](int a, const Interval& between) {
    const double down = between.far + (a <= h.first ? h.up[a] : 0);
    row[a] = {between.error, information(down) + information(between.near + owned)};
  });
}

// The intervals that end at each point, from the table if there is one.
class Step {
 public:
  Step(const Histogram& h, const std::vector<Terms>& table, double lam)
      : h_(h), table_(table), lam_(lam), scratch_(table.empty() ? h.size() : 0) {}

  // Calls visit(a, cost) for each interval (a, b) that a quantizer may have.
  template <class Visit>
  void each_into(int b, Visit visit) {
    if (table_.empty()) fill_row(h_, b, scratch_.data());
    const Terms* row = table_.empty() ? scratch_.data() : &table_[row_offset(b)];
    for (int a = 0, end = std::min(b, h_.last); a < end; ++a) {
      visit(a, row[a].error + lam_ * row[a].bits);
    }
  }

  // The least of cost[a * stride] plus the interval (a, b), and its a.
  std::pair<double, int> best_into(int b, const double* cost, std::size_t stride = 1) {
    std::pair<double, int> best{kUnreachable, 0};
    each_into(b, [&](int a, double interval) {
      if (cost[a * stride] + interval < best.first) best = {cost[a * stride] + interval, a};
    });
    return best;
  }

 private:
  const Histogram& h_;
  const std::vector<Terms>& table_;
  double lam_;
  std::vector<Terms> scratch_;
};

std::vector<double> starts_only(const Histogram& h) {
  std::vector<double> cost(h.size(), kUnreachable);
  std::fill_n(cost.begin(), h.first + 1, 0.0);
  return cost;
}

// Follows previous(point), which is called once a step, from the cheapest end back to a start.
template <class Previous>
Levels trace(const Histogram& h, const std::vector<double>& cost, Previous previous) {
  const auto end = std::min_element(cost.begin() + h.last, cost.end());
  Levels levels{static_cast<int>(end - cost.begin())};
  while (levels.back() > h.first) levels.push_back(previous(levels.back()));
  std::reverse(levels.begin(), levels.end());
  return levels;
}

// Keeps every layer: O(p s) space. A point's layers are adjacent, so the inner loop vectorises.
Levels layered(const Histogram& h, const std::vector<Terms>& table, double lam, int intervals) {
  Step step(h, table, lam);
  const std::size_t layers = intervals + 1;
  std::vector<double> cost(h.size() * layers, kUnreachable), final_cost(h.size());
  std::fill_n(cost.begin(), (h.first + 1) * layers, 0.0);
  for (int b = h.first + 1; b < h.size(); ++b) {
    double* __restrict to = &cost[b * layers + 1];
    step.each_into(b, [&](int a, double interval) {
      const double* __restrict from = &cost[a * layers];
      for (int i = 0; i < intervals; ++i) to[i] = std::min(from[i] + interval, to[i]);
    });
    final_cost[b] = to[intervals - 1];
  }
  return trace(h, final_cost, [&, left = intervals](int b) mutable {
    return step.best_into(b, &cost[--left], layers).second;
  });
}

// The least cost of reaching each point in at most so many intervals.
std::vector<double> streamed_costs(const Histogram& h, double lam, int intervals) {
  const std::vector<Terms> no_table;
  Step step(h, no_table, lam);
  std::vector<double> cost = starts_only(h);
  while (intervals-- > 0) {  // descending, so that one array holds both layers
    for (int b = h.size() - 1; b > h.first; --b) cost[b] = step.best_into(b, cost.data()).first;
  }
  return cost;
}

// Where a best path stands after `before` intervals, with at most `after` to go.
int midpoint(const Histogram& h, double lam, int before, int after) {
  std::vector<double> total = streamed_costs(h, lam, before);
  const std::vector<double> rest = streamed_costs(h.mirrored(), lam, after);
  for (int b = 0; b < h.size(); ++b) total[b] += rest[h.size() - 1 - b];
  return static_cast<int>(std::min_element(total.begin(), total.end()) - total.begin());
}

// Taken by value and handed on, so that the pending parts together hold each point once.
Levels hirschberg(Histogram h, double lam, int intervals) {
  intervals = std::min(intervals, h.last - h.first);
  if (intervals == 1) return layered(h, {}, lam, 1);
  const int before = intervals / 2, after = intervals - before;
  const int middle = midpoint(h, lam, before, after);
  if (middle <= h.first) return hirschberg(std::move(h), lam, after);
  if (middle >= h.last) return hirschberg(std::move(h), lam, before);
  Histogram right = h.from(middle, 0);
  h = h.until(middle, 0);
  Levels levels = hirschberg(std::move(h), lam, before);
  levels.pop_back();
  for (int level : hirschberg(std::move(right), lam, after)) levels.push_back(middle + level);
  return levels;
}

}  // namespace

Approximate::Approximate(Histogram histogram, bool cached) : histogram_(std::move(histogram)) {
  if (!cached) return;
  table_.resize(row_offset(histogram_.size()));
  for (int b = 1; b < histogram_.size(); ++b) fill_row(histogram_, b, &table_[row_offset(b)]);
}

Levels Approximate::cheapest(double lam, double price) const {
  Step step(histogram_, table_, lam);
  std::vector<double> cost = starts_only(histogram_);
  Levels previous(histogram_.size());
  for (int b = histogram_.first + 1; b < histogram_.size(); ++b) {
    const auto [least, from] = step.best_into(b, cost.data());
    cost[b] = least + price;
    previous[b] = from;
  }
  return trace(histogram_, cost, [&](int b) { return previous[b]; });
}

Levels Approximate::capped(double lam, int max_levels) const {
  const int intervals = std::min(max_levels, histogram_.size()) - 1;
  return table_.empty() ? hirschberg(histogram_, lam, intervals)
                        : layered(histogram_, table_, lam, intervals);
}

}  // namespace ecasq::solver
