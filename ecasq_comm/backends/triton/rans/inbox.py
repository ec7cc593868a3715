"""The scratch memory for decoding rANS frames."""

from typing import NamedTuple

import torch
import triton.language as tl

from ..constants import BLOCK, CLASS_SLOTS, CONTEXTS, GROUP, SYMBOL_SLOTS, TOTAL
from ..frames import Frame
from ..launch import constant, fields, inline

TABLE_SLOTS = constant(2 * int(CLASS_SLOTS))  # each class's coarse table, then its fine one

# Of a frame
(
    FAULT,  # found before the chunks, which are then left alone
    LATE_FAULT,  # found in a chunk
    CODED_BLOCKS,
    CODES_AT,
    UNITS,  # from here on by table: its cell as a step index
    DITHERS,
    ROW_MASKS,  # one less than its rows
    FACTS,
) = fields(*[1] * 4, *[int(TABLE_SLOTS)] * 3)


class Inbox(NamedTuple):
    """From `order` on, a frame's part of each array begins at its first group."""

    facts: torch.Tensor
    recipes: torch.Tensor  # by frame, table, row and entry
    entries: torch.Tensor  # by frame, table, row and slot
    order: torch.Tensor  # by position: the block
    tables: torch.Tensor  # by block
    levels: torch.Tensor  # by block and place

    @staticmethod
    def new(frames: int, groups: int, device: torch.device) -> "Inbox":
        def empty(length: int, dtype: torch.dtype = torch.int32) -> torch.Tensor:
            return torch.empty(length, dtype=dtype, device=device)

        rows, blocks = frames * int(TABLE_SLOTS) * int(CONTEXTS), groups * int(GROUP)
        return Inbox(
            facts=empty(frames * int(FACTS)).zero_(),
            recipes=empty(rows * int(SYMBOL_SLOTS)),
            entries=empty(rows * int(TOTAL), torch.uint8),
            order=empty(blocks),
            tables=empty(blocks),
            levels=empty(blocks * int(BLOCK)),
        )


@inline
def facts_of(inbox: Inbox, frame: Frame) -> tl.tensor:
    return inbox.facts + frame.number * FACTS


@inline
def first_row(frame: Frame, tables: tl.tensor) -> tl.tensor:
    return (frame.number.to(tl.int64) * TABLE_SLOTS + tables) * CONTEXTS
