"""The constants of rate control, which runs on the host (codec/rate.py) or on a device."""

MIN_BITS, MAX_BITS = 0.5, 8
CHUNK_BLOCKS = 1024  # lane states then cost 0.006 bit a value
SHARED_FROM = 128  # blocks; a smaller class cannot pay for a second table
SIGMAS = 3  # of margin; an overrun costs one more coding
CODER_LOSS = 0.002  # bits a value that 31-bit states lose against ideal coding
UNSEEN_LOSS = 1.44  # bits for each entry, by which a table fits its sample better than the rest
# A value's code length varies by about 1.5 bits, and by 0.9 through rounding alone.
VALUE_VARIANCE, ROUNDING_VARIANCE = 2.25, 0.8
