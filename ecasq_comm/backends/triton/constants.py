"""The other back ends' constants, in the form that kernels can read."""

import math
from importlib import import_module

from .. import interface, margins, wire
from ..reference import levels
from .launch import constant

survey = import_module("..reference.survey", __package__)  # its package has a function of that name

INF = constant(math.inf)

FORMAT_VERSION = constant(wire.FORMAT_VERSION)
CODED = constant(wire.CODED)
PACKED = constant(wire.PACKED)
PACKED_NAN = constant(wire.PACKED_NAN)
HEADER_BYTES = constant(wire.HEADER_BYTES)
CLASS_BYTES = constant(wire.CLASS_ENTRY.size)
FEW_LANES, MANY_LANES = map(constant, wire.LANE_COUNTS)

BLOCK = constant(wire.BLOCK)
MAX_CLASSES = constant(wire.MAX_CLASSES)
ZERO_BLOCK = constant(wire.ZERO_BLOCK)
NAN_BLOCK = constant(wire.NAN_BLOCK)
FIRST_CLASS = constant(wire.FIRST_CLASS)

RUNGS_PER_OCTAVE = constant(wire.RUNGS_PER_OCTAVE)
MIN_RUNG = constant(wire.MIN_RUNG)
MAX_RUNG = constant(wire.MAX_RUNG)
MANTISSAS = constant(wire.MANTISSAS)
CELLS_PER_STEP = constant(wire.CELLS_PER_STEP)
CORE = constant(wire.CORE)
MAX_GAP = constant(wire.MAX_GAP)
MAX_SYMBOL = constant(wire.MAX_SYMBOL)

PRECISION = constant(wire.PRECISION)
TOTAL = constant(wire.TOTAL)
STATE_FLOOR = constant(wire.STATE_FLOOR)

LAMBDA = constant(levels.LAMBDA)
ROUNDS = constant(levels.ROUNDS)
BINS = constant(survey.BINS)
LOWEST_OCTAVE = constant(survey.LOWEST_OCTAVE)
FIRST_BIN = constant(survey.FIRST_BIN)
CLASS_SAMPLES = constant(survey.CLASS_SAMPLES)
FRAME_SAMPLES = constant(survey.FRAME_SAMPLES)
SHORTEST_RUN = constant(survey.SHORTEST_RUN)

SHARED_FROM = constant(margins.SHARED_FROM)
SIGMAS = constant(margins.SIGMAS)
CODER_LOSS = constant(margins.CODER_LOSS)
UNSEEN_LOSS = constant(margins.UNSEEN_LOSS)
VALUE_VARIANCE = constant(margins.VALUE_VARIANCE)
ROUNDING_VARIANCE = constant(margins.ROUNDING_VARIANCE)

STATS_EXPONENT = constant(interface.STATS_EXPONENT)
ERROR = constant(int(interface.Total.ERROR))
ENERGY = constant(int(interface.Total.ENERGY))
SOLVES = constant(int(interface.Total.SOLVES))
OVERRUNS = constant(int(interface.Total.OVERRUNS))

# Tiles are powers of two wide.
CLASS_SLOTS = constant(64)  # holds MAX_CLASSES and one more
RUNG_SLOTS = constant(256)  # holds MIN_RUNG to MAX_RUNG
SYMBOL_SLOTS = constant(256)  # holds -MAX_SYMBOL to MAX_SYMBOL
BIN_SLOTS = constant(512)  # holds BINS
STRIP = constant(1024)  # how much of a long array one program scans at a time
