"""The launches that decode frames: one, and two before it where they may be rANS frames."""

import torch

from ...format.base import MAX_EXPONENT
from ...format.rans import MAX_CLASSES
from ..interface import Sum
from .batches import Placed
from .launch import Tiles, as_bits, parts
from .rans import reader, states
from .rans.inbox import Inbox
from .summation import add_up


def decode(
    tiles: Tiles,
    placed: Placed,
    buffer: torch.Tensor,
    out: torch.Tensor,
    how: Sum,
    with_rans: bool,
    fault: torch.Tensor,
) -> None:
    index, frames, inbox = placed.index, placed.frames, None
    if with_rans:
        inbox = Inbox.new(frames, placed.groups * placed.senders, out.device)
        max_exponent = MAX_EXPONENT[max(out.element_size(), 4)]
        by_class = parts(MAX_CLASSES + 1, tiles.classes), frames
        reader.parse(by_class, index, inbox, buffer, max_exponent, tiles.classes)
        by_chunk = parts(placed.chunks, tiles.chunks_read), frames
        states.decode(by_chunk, index, inbox, buffer, tiles.chunks_read)
    scaling = placed.senders, as_bits(how.weight), int(how.saturate)
    add_up((placed.groups,), index, inbox, buffer, out, fault, *scaling)
