"""Tensors to frames and back. Only `compress` and `decompress` are public."""

from ..backends.interface import Total
from ..backends.wire import FORMAT_VERSION
from .core import Codec, Memory
from .draw import Draw
from .envelope import compress, decompress
from .layout import Layout

__all__ = ["FORMAT_VERSION", "Codec", "Draw", "Layout", "Memory", "Total", "compress", "decompress"]
