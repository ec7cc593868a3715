"""Tensors to frames and back. Only `compress` and `decompress` are public."""

from ..backends.interface import Batch, Solutions, Total
from ..format.base import FORMAT_VERSION
from .core import Codec, Memory
from .draw import Draw
from .layout import Layout
from .tensors import compress, decompress

__all__ = [
    "FORMAT_VERSION",
    "Batch",
    "Codec",
    "Draw",
    "Layout",
    "Memory",
    "Solutions",
    "Total",
    "compress",
    "decompress",
]
