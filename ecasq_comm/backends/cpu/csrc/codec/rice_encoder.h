// Stage 4 with Rice codes: `Writer` of backends/reference/rice.py.
#pragma once

#include <memory>

#include "rice_group.h"

namespace ecasq {

class RiceEncoder {
 public:
  explicit RiceEncoder(const Kernels& kernels) : kernels_(kernels) {}
  RiceEncoder(const RiceEncoder&) = delete;

  // With `keep`, each coded block then starts with its codes, in place of its values.
  Written write(BucketQuantizer& quantizer, const Blocks& part, const Plan& plan,
                const Frame& frame, bool keep, int threads);

 private:
  void forecast(const RiceJob& job, int threads);

  const Kernels& kernels_;
  std::vector<Load> loads_;                            // by group
  std::vector<std::unique_ptr<GroupWriter>> writers_;  // one for each thread
};

}  // namespace ecasq
