// Threads that live for one call. There is no pool to survive a fork or to stop at exit, and
// callers ask for a thread only where it has far more work than it costs to start.
#pragma once

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <system_error>
#include <thread>
#include <vector>

namespace ecasq {

// Ranks must agree bit for bit even if one has set torch.set_flush_denormal.
class DefaultFloatMode {
 public:
  DefaultFloatMode() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~DefaultFloatMode() { std::fesetenv(&saved_); }

 private:
  std::fenv_t saved_;
};

// Calls work(task, worker) for each task, handing them out in order. `work` must not throw.
template <class Work>
void parallel_for(size_t tasks, int threads, Work work) {
  std::atomic<size_t> next{0};
  const auto drain = [&](int worker) {
    const DefaultFloatMode mode;
    for (size_t task; (task = next++) < tasks;) work(task, worker);
  };
  std::vector<std::thread> helpers;
  try {
    for (int worker = 1; worker < threads && size_t(worker) < tasks; ++worker) {
      helpers.emplace_back(drain, worker);
    }
  } catch (const std::system_error&) {
    // Out of threads: those that did start take all the tasks.
  }
  drain(0);
  for (std::thread& helper : helpers) helper.join();
}

// Calls work(begin, end) over ranges of blocks, for passes that only stream memory.
template <class Work>
void parallel_ranges(size_t blocks, int threads, Work work) {
  constexpr size_t kRange = 1024;
  parallel_for(
      (blocks + kRange - 1) / kRange, int(std::min<size_t>(threads, blocks / kRange / 2)),
      [&](size_t task, int) { work(task * kRange, std::min(blocks, (task + 1) * kRange)); });
}

}  // namespace ecasq
