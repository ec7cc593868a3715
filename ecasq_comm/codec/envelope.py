"""`compress` and `decompress`: a frame body wrapped with its dtype, its shape and a checksum."""

import math
import operator
import struct

import torch

from ..backends.margins import MIN_BITS
from ..backends.reference.noise import checksum
from ..backends.wire import DTYPES, FORMAT_VERSION, HEADER_BYTES, damaged
from . import pages
from .core import MAX_VALUES, Codec, Memory, budget_bytes, check_dtype
from .draw import Draw
from .host import HostDriver
from .layout import Layout

MAGIC = b"ECQ"
# magic, version, checksum of all that follows it, dtype, dimensions; then the shape as varints
_HEAD = struct.Struct("<3sBIBB")
_CHECKED_FROM = 8
MAX_DIMENSIONS = 32  # so many fit in the smallest frame
_LONGEST_HEAD = _HEAD.size + 9 * MAX_DIMENSIONS


def compress(
    x: torch.Tensor, bits: float = 4.0, seed: int = 0, backend: str = "auto"
) -> torch.Tensor:
    """An unbiased, self-describing frame of `x`: 1-D uint8, on the device of `x`.

    The frame has at most `bits` · n / 8 bytes, plus 64 where n is at most 2,048. Equal seeds
    round alike, so use a new one for each frame whose error should be independent.
    """
    codec = Codec(bits, backend)
    if not isinstance(x, torch.Tensor):
        raise TypeError(f"x must be a torch.Tensor, got {type(x).__name__}")
    check_dtype(x.dtype)
    if x.layout != torch.strided or x.is_meta:
        raise ValueError(f"x must be dense and hold data, got {x.layout} on {x.device}")
    if x.dim() > MAX_DIMENSIONS:
        raise ValueError(f"x may have at most {MAX_DIMENSIONS} dimensions, got {x.dim()}")
    try:
        draw = Draw(operator.index(seed), 0)
    except TypeError:
        raise ValueError(f"seed must be an integer, got {seed!r}") from None
    size = budget_bytes(x.numel(), codec.bits)

    head = _HEAD.pack(MAGIC, FORMAT_VERSION, 0, DTYPES.index(x.dtype), x.dim())
    head += b"".join(map(_varint, x.shape))
    head += bytes(-len(head) % 4)
    frame = pages.empty([size if x.numel() else len(head)], torch.uint8, x.device)
    frame[: len(head)] = _tensor(head)
    flat = x.detach().resolve_neg().contiguous().view(-1)
    layout = Layout.of([x.numel()], x.device)
    codec.encode(flat, layout, draw, Memory.new(x.device), frame[len(head) :])
    frame[4:_CHECKED_FROM] = _tensor(struct.pack("<I", _checksum(codec, frame)))
    return frame


def decompress(frame: torch.Tensor, backend: str = "auto") -> torch.Tensor:
    """The tensor that a frame stands for, on the frame's device.

    Raises ValueError if the frame is cut short, altered, or of a newer format.
    """
    codec = Codec(MIN_BITS, backend)
    if not isinstance(frame, torch.Tensor):
        raise TypeError(f"frame must be a torch.Tensor, got {type(frame).__name__}")
    if frame.dtype != torch.uint8 or frame.dim() != 1:
        raise ValueError(f"a frame is 1-D uint8, got {frame.dtype} of shape {tuple(frame.shape)}")
    if frame.stride(0) != 1 or frame.storage_offset() % 4 or frame.data_ptr() % 4:
        frame = frame.clone(memory_format=torch.contiguous_format)
    head = frame[:_LONGEST_HEAD].cpu().numpy().tobytes()
    dtype, shape, start, stored = _parse(head, len(frame))
    if _checksum(codec, frame) != stored:
        raise damaged("its checksum does not match, so it was altered or cut short")
    out = pages.empty(shape, dtype, frame.device)
    layout = Layout.of([out.numel()], frame.device)
    codec.decode(frame[None, start:], layout, out.view(-1), check=True)
    return out


def _parse(head: bytes, size: int) -> tuple[torch.dtype, list[int], int, int]:
    """The dtype, the shape, where the body starts, and the stored checksum."""
    if len(head) < _HEAD.size:
        raise damaged(f"it is cut short at {size} bytes")
    magic, version, stored, dtype, dimensions = _HEAD.unpack_from(head)
    if magic != MAGIC:
        raise ValueError(f"not an ECASQ frame: it starts with {magic!r}, not {MAGIC!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the frame has format version {version}, newer than this release's "
            f"{FORMAT_VERSION}: upgrade ecasq-comm"
        )
    if version == 0 or dtype >= len(DTYPES) or dimensions > MAX_DIMENSIONS:
        raise damaged("its header is not valid")
    shape, position = [], _HEAD.size
    for _ in range(dimensions):
        length, position = _read_varint(head, position)
        shape.append(length)
    start, numel = position + -position % 4, math.prod(shape)
    if numel > MAX_VALUES or math.prod(filter(None, shape)) >= 2**63:
        raise ValueError(
            f"the frame declares shape {shape}, over the limit of {MAX_VALUES:,} values"
        )
    # No frame is denser than the least budget, so a small one cannot ask for much memory.
    least = max(budget_bytes(numel, MIN_BITS), start + HEADER_BYTES + 4) if numel else start
    if size < least or size % 4:
        raise damaged(f"it is cut short: {size} bytes cannot hold shape {shape}")
    return DTYPES[dtype], shape, start, stored


def _checksum(codec: Codec, frame: torch.Tensor) -> int:
    words, driver = frame[_CHECKED_FROM:].view(torch.int32), codec.driver(frame.device)
    if frame.is_cpu and isinstance(driver, HostDriver):
        return driver.backend.checksum(words)
    return checksum(words)


def _tensor(data: bytes) -> torch.Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _read_varint(data: bytes, position: int) -> tuple[int, int]:
    number = 0
    for index, byte in enumerate(data[position : position + 9]):
        number |= (byte & 127) << (7 * index)
        if byte < 128:
            return number, position + index + 1
    raise damaged("its shape is cut short or not valid")
