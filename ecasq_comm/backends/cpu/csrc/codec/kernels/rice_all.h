// The Rice coder's kernels, written once over the byte layer of the including file.
#include "rice_planes.h"
#include "rice_rounding.h"
#include "rice_unary.h"

constexpr RiceKernels kRiceKernels = {
    round_even,    round_to_table, levels_of,       tally,    quads,      split,   join, keep_quads,
    restore_quads, keep_nonzero,   restore_nonzero, to_unary, from_unary, escapes, ones, add_codes};
