"""The native kernels: the codec's in `_codec`, the paper's solvers in `_solver`."""

from pkgutil import extend_path

__path__ = extend_path(__path__, __name__)
