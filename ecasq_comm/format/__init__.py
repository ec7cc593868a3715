"""The frame format, every released version of it (docs/format.md).

All that a reader must know is here, and nothing of how an encoder chooses. `base.identify` reads a
body's version and mode, and the module of that mode reads the rest. The C++ and the Triton back
ends repeat these layouts, and the tests hold them to this package.
"""
