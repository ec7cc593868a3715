"""`compress` and `decompress`: a whole tensor as one frame that describes itself."""

import operator
import struct

import torch

from ..backends import pages
from ..format import envelope
from ..format.base import damaged
from ..format.envelope import CHECKSUM, MAX_DIMENSIONS
from .core import Codec, LambdaCache, check_dtype
from .layout import Layout
from .random_key import RandomKey


def compress(
    x: torch.Tensor, bits: float = 4.0, seed: int = 0, backend: str = "auto", coder: str = "auto"
) -> torch.Tensor:
    """An unbiased, self-describing frame of `x`: 1-D uint8, on the device of `x`.

    The frame has at most `bits` · n / 8 bytes, plus 64 where n is at most 2,048. Equal seeds
    round alike, so use a new one for each frame whose error should be independent. `coder` is
    "rice", which is faster, "rans", which errs less, or "auto" for Rice from 2 bits up.
    """
    codec = Codec(bits, backend, coder=coder)
    if not isinstance(x, torch.Tensor):
        raise TypeError(f"x must be a torch.Tensor, got {type(x).__name__}")
    check_dtype(x.dtype)
    if x.layout != torch.strided or x.is_meta:
        raise ValueError(f"x must be dense and hold data, got {x.layout} on {x.device}")
    if x.dim() > MAX_DIMENSIONS:
        raise ValueError(f"x may have at most {MAX_DIMENSIONS} dimensions, got {x.dim()}")
    try:
        key = RandomKey(operator.index(seed), 0)
    except TypeError:
        raise ValueError(f"seed must be an integer, got {seed!r}") from None
    size = envelope.budget_bytes(x.numel(), codec.bits)

    head = envelope.serialize(x.dtype, x.shape)
    frame = pages.empty([size if x.numel() else len(head)], torch.uint8, x.device)
    frame[: len(head)] = _tensor(head)
    flat = x.detach().resolve_neg().contiguous().view(-1)
    layout = Layout.of([x.numel()], x.device)
    codec.encode(flat, layout, key, LambdaCache.new(x.device), frame[len(head) :])
    frame[CHECKSUM] = _tensor(struct.pack("<I", _checksum(codec, frame, x.dtype)))
    return frame


def decompress(frame: torch.Tensor, backend: str = "auto") -> torch.Tensor:
    """The tensor that a frame stands for, on the frame's device.

    Raises ValueError if the frame is cut short, altered, or of a newer format.
    """
    codec = Codec(envelope.MIN_BITS, backend)
    if not isinstance(frame, torch.Tensor):
        raise TypeError(f"frame must be a torch.Tensor, got {type(frame).__name__}")
    if frame.dtype != torch.uint8 or frame.dim() != 1:
        raise ValueError(f"a frame is 1-D uint8, got {frame.dtype} of shape {tuple(frame.shape)}")
    if frame.stride(0) != 1 or frame.storage_offset() % 4 or frame.data_ptr() % 4:
        frame = frame.clone(memory_format=torch.contiguous_format)
    found = envelope.parse(frame[: envelope.LONGEST_HEAD].cpu().numpy().tobytes(), len(frame))
    if _checksum(codec, frame, found.dtype) != found.checksum:
        raise damaged("its checksum does not match, so it was altered or cut short")
    out = pages.empty(found.shape, found.dtype, frame.device)
    layout = Layout.of([out.numel()], frame.device)
    codec.decode(frame[None, found.body_at :], layout, out.view(-1), check=True)
    return out


def _checksum(codec: Codec, frame: torch.Tensor, dtype: torch.dtype) -> int:
    return codec.backend_for(frame.device, dtype).checksum(frame[CHECKSUM.stop :].view(torch.int32))


def _tensor(data: bytes) -> torch.Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)
