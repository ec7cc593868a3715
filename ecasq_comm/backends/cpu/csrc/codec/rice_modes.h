// The mode that suits a block's codes: backends/reference/rice_modes.py.
#pragma once

#include "levels.h"
#include "rice_format.h"

namespace ecasq {

// What a block sends under its mode.
struct Sent {
  int mode, count;
  const uint16_t* codes;  // under kQuads, still with the runs that the mask leaves out
  uint8_t mask[kBlock / 8];
  alignas(64) uint16_t less_one[kBlock + kSlack / 2];
};

void choose_mode(const RiceKernels& kernels, const uint16_t* codes, int count, int guess,
                 Sent& sent);

RiceTable rice_table(const Levels& levels, int exponent);

}  // namespace ecasq
