"""Tensors to frames and back. Only `compress` and `decompress` are public."""

from ..backends.interface import Batch, Solutions, Total
from ..format.base import FORMAT_VERSION
from .core import Codec, LambdaCache
from .layout import Layout
from .random_key import RandomKey
from .tensors import compress, decompress

__all__ = [
    "FORMAT_VERSION",
    "Batch",
    "Codec",
    "LambdaCache",
    "Layout",
    "RandomKey",
    "Solutions",
    "Total",
    "compress",
    "decompress",
]
