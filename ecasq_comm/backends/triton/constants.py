"""The constants of the format and of the other back ends, in the form that kernels can read."""

import math

from ...format import base, draws, packed, rans, rice
from .. import interface, margins
from ..reference import histograms, levels, solver
from .launch import constant

INF = constant(math.inf)

FORMAT_VERSION = constant(base.FORMAT_VERSION)
RANS, PACKED, ALL_NAN, RICE, TWO_LEVELS = (constant(int(mode)) for mode in base.Mode)
BLOCK = constant(base.BLOCK)
GROUP = constant(rice.GROUP)
STEPS_PER_OCTAVE = constant(base.STEPS_PER_OCTAVE)
MANTISSAS = constant(base.MANTISSAS)
MAX_EXPONENT_32, MAX_EXPONENT_64 = (constant(base.MAX_EXPONENT[width]) for width in (4, 8))
CELLS_PER_STEP = constant(base.CELLS_PER_STEP)
DITHER_UNIT = constant(base.DITHER_UNIT)
DOWNCAST_KEY = constant(draws.downcast_noise(0).high)

PACKED_HEADER = constant(packed.HEADER_BYTES[base.Mode.PACKED])
TWO_LEVELS_HEADER = constant(packed.HEADER_BYTES[base.Mode.TWO_LEVELS])
TWO_LEVELS_UNIT = constant(packed.TWO_LEVELS_UNIT)

RICE_HEADER = constant(rice.HEADER_BYTES)
TABLE_BYTES = constant(rice.TABLE_BYTES)
HEAD_BYTES = constant(rice.HEAD_BYTES)
OFFSET_BIAS, TOP_BIAS = constant(rice.OFFSET_BIAS), constant(rice.TOP_BIAS)
ESCAPE, MAX_ESCAPE_BITS = constant(rice.ESCAPE), constant(rice.MAX_ESCAPE_BITS)
MAX_CODE = constant(rice.MAX_CODE)
LISTED = constant(rice.LISTED)
EMPTY, QUADS, PLAIN = constant(rice.EMPTY), constant(rice.QUADS), constant(rice.PLAIN)
NONZERO, NAN = constant(rice.NONZERO), constant(rice.NAN)
MAX_K = constant(rice.NONZERO - rice.PLAIN - 1)

RANS_HEADER = constant(rans.HEADER_BYTES)
CLASS_BYTES = constant(rans.CLASS_BYTES)
FEW_LANES, MANY_LANES = map(constant, rans.LANE_COUNTS)
MAX_CLASSES = constant(rans.MAX_CLASSES)
ZERO_BLOCK = constant(rans.ZERO_BLOCK)
NAN_BLOCK = constant(rans.NAN_BLOCK)
FIRST_CLASS = constant(rans.FIRST_CLASS)
MIN_STEP, MAX_STEP = constant(rans.MIN_STEP), constant(rans.MAX_STEP)
CORE = constant(rans.CORE)
MAX_GAP = constant(rans.MAX_GAP)
MAX_SYMBOL = constant(rans.MAX_SYMBOL)
CONTEXTS, CONTEXT_BITS = constant(rans.CONTEXTS), constant(rans.CONTEXT_BITS)
PRECISION = constant(rans.PRECISION)
TOTAL = constant(rans.TOTAL)
STATE_FLOOR = constant(rans.STATE_FLOOR)

CELL = constant(levels.CELL)
LAMBDA = constant(solver.LAMBDA)
ROUNDS = constant(solver.ROUNDS)
BINS = constant(histograms.BINS)
LOWEST_OCTAVE = constant(histograms.LOWEST_OCTAVE)
FIRST_BIN = constant(histograms.FIRST_BIN)
CLASS_SAMPLES = constant(histograms.CLASS_SAMPLES)
FRAME_SAMPLES = constant(histograms.FRAME_SAMPLES)
SHORTEST_RUN = constant(histograms.SHORTEST_RUN)

RICE_MARGIN, RANS_MARGIN = (constant(margins.UNEVEN_MARGIN[coder]) for coder in ("rice", "rans"))
ADDED_BIT = constant(margins.ADDED_BIT)
SHARED_FROM = constant(margins.SHARED_FROM)
CONTEXTS_FROM = constant(margins.CONTEXTS_FROM)
CONTEXT_GAIN = constant(margins.CONTEXT_GAIN)
SIGMAS = constant(margins.SIGMAS)
CODER_LOSS = constant(margins.CODER_LOSS)
UNSEEN_LOSS = constant(margins.UNSEEN_LOSS)
VALUE_VARIANCE = constant(margins.VALUE_VARIANCE)
BLOCK_VARIANCE = constant(margins.BLOCK_VARIANCE)
ROUNDING_VARIANCE = constant(margins.ROUNDING_VARIANCE)
ESCAPE_BITS = constant(margins.ESCAPE_BITS)

STATS_EXPONENT = constant(interface.STATS_EXPONENT)
ERROR = constant(int(interface.Total.ERROR))
ENERGY = constant(int(interface.Total.ENERGY))
SOLVES = constant(int(interface.Total.SOLVES))
OVERRUNS = constant(int(interface.Total.OVERRUNS))

# A rANS chunk on a GPU has 16,384 values in 16 lanes, whose states cost 0.025 bit a value. With 64
# lanes its chain of rows would be a quarter as long, for a tenth of a budget of one bit.
CHUNK_BLOCKS = constant(64)

# Tiles are powers of two wide.
CLASS_SLOTS = constant(64)  # holds MAX_CLASSES
SYMBOL_SLOTS = constant(256)  # holds -MAX_SYMBOL to MAX_SYMBOL
BIN_SLOTS = constant(512)  # holds BINS
STRIP = constant(1024)  # how much of a long array one program scans at a time
