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

// Finds the best interval that ends at a point, from the table if there is one.
class Step {
 public:
  Step(const Histogram& h, const std::vector<Terms>& table, double lam)
      : h_(h), table_(table), lam_(lam), scratch_(table.empty() ? h.size() : 0) {}

  // The least of cost[a] plus the interval (a, b), and its a.
  std::pair<double, int> into(int b, const std::vector<double>& cost) {
    if (table_.empty()) fill_row(h_, b, scratch_.data());
    const Terms* row = table_.empty() ? scratch_.data() : &table_[row_offset(b)];
    double least = kUnreachable;
    int from = 0;
    for (int a = 0, end = std::min(b, h_.last); a < end; ++a) {
      const double total = cost[a] + (row[a].error + lam_ * row[a].bits);
      if (total < least) least = total, from = a;
    }
    return {least, from};
  }

  // Allows one more interval. Descending, so that `cost` can hold both layers.
  void add_layer(std::vector<double>& cost, int* previous = nullptr) {
    for (int b = h_.size() - 1; b > h_.first; --b) {
      const auto [least, from] = into(b, cost);
      cost[b] = least;
      if (previous) previous[b] = from;
    }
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

// Keeps every layer's choices: O(p s) space.
Levels layered(const Histogram& h, const std::vector<Terms>& table, double lam, int intervals) {
  Step step(h, table, lam);
  std::vector<double> cost = starts_only(h);
  std::vector<Levels> previous(intervals, Levels(h.size()));
  for (Levels& layer : previous) step.add_layer(cost, layer.data());
  return trace(h, cost, [&](int b) { return previous[--intervals][b]; });
}

// The least cost of reaching each point in at most so many intervals.
std::vector<double> streamed_costs(const Histogram& h, double lam, int intervals) {
  const std::vector<Terms> no_table;
  Step step(h, no_table, lam);
  std::vector<double> cost = starts_only(h);
  while (intervals-- > 0) step.add_layer(cost);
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
    const auto [least, from] = step.into(b, cost);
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
