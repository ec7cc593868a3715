"""The constants of rate control, which runs on the host (codec/rate.py) or on a device."""

SHARED_FROM = 128  # blocks; a smaller class cannot pay for a second table
BRACKET = 2  # rungs on each side of the cached λ
SIGMAS = 3  # of margin; an overrun costs one more coding
CODER_LOSS = 0.002  # bits a value that 31-bit states lose against ideal coding
UNSEEN_LOSS = 1.44  # bits for each entry, by which a table fits its sample better than the rest
# A value's code length varies by about 1.5 bits, and by 0.9 through rounding alone.
VALUE_VARIANCE, ROUNDING_VARIANCE = 2.25, 0.8
RIPPLE = 0.15  # bits a value by which a finer rung can be the cheaper one
TABLE_RIPPLE = 128  # and bits a class, as tables gain and lose entries
LOOK_BACK = 8  # rungs
