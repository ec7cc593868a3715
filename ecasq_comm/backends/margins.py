"""The encoders' constants, which all back ends share. None is part of the format."""

MIN_BITS, MAX_BITS = 0.5, 8
CODERS = ("auto", "rice", "rans")
RICE_FROM = 2  # bits; below, a prefix code wastes too much

# Uneven levels must lower error + λ·bits by this share of the error. With Rice they are slower,
# and their price is less exact, as each block picks its own mode.
UNEVEN_MARGIN = {"rans": 0.01, "rice": 0.15}
# What a bit that they add costs, over λ. At 2 bits and below, a coarser step saves fewer bits than
# λ assumes, so such a bit takes more error to win back.
ADDED_BIT = 1.5
SHARED_FROM = 128  # blocks; a smaller class cannot pay for a second table

# rANS
CHUNK_BLOCKS = 1024  # lane states then cost 0.006 bit a value
CONTEXTS_FROM = -24  # step index; at finer steps a draw says next to nothing of the symbol
CONTEXT_GAIN = 0.01  # bits a value that four tables must save, as they are slower than one
SIGMAS = 3  # of margin; an overrun costs one more coding
CODER_LOSS = 0.002  # bits a value that 31-bit states lose against ideal coding
UNSEEN_LOSS = 1.44  # bits for each entry, by which a table fits its sample better than the rest
# A value's code length varies by about 1.5 bits, and by 0.9 through rounding alone. A class spans
# an octave, so whole blocks of it differ by up to a bit a value: 256 / 12 for each.
VALUE_VARIANCE, ROUNDING_VARIANCE, BLOCK_VARIANCE = 2.25, 0.8, 21.0

# Rice
SAMPLED_BLOCKS = 512  # for the histograms; they set the rate to about 0.06 bit, steering the rest
DESCRIPTOR_BITS = 3  # of a typical block
ESCAPE_BITS = 6  # of a typical escape
FLOOR_BYTES = 48  # a group whose step is so large that all its codes are zero takes fewer
