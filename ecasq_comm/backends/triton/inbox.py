"""The scratch memory of one decoding. Every array has a row for each sender's frame."""

from typing import Any, NamedTuple

import torch
import triton.language as tl

from ..wire import damaged
from .constants import BLOCK, CLASS_SLOTS, SYMBOL_SLOTS, TOTAL
from .launch import constant, inline

TABLE_SLOTS = constant(2 * int(CLASS_SLOTS))  # each class's coarse table, then its fine one

(
    FAULT,  # found before the chunks, which are then left alone
    LATE_FAULT,  # found in a chunk
    CODED_BLOCKS,
    LANES,
    CHUNK_BLOCKS,
    ENDS_AT,
    FACTS,  # how many these are
) = map(constant, range(7))

# Faults count from 1. Of several, the last in this list is reported: it is the likeliest cause.
FAULTS = (
    "a chunk does not decode",
    "a chunk lies outside it",
    "a block has no class",
    "a table is not valid",
    "it ends early",
    "a scale is out of range",
    "its header is not valid",
)
CHUNK_UNREADABLE, CHUNK_OUTSIDE, NO_CLASS, BAD_TABLE, ENDS_EARLY, BAD_SCALE, BAD_HEADER = map(
    constant, range(1, len(FAULTS) + 1)
)


class Inbox(NamedTuple):
    facts: torch.Tensor  # as above
    entries: torch.Tensor  # by table and entry: a recipe, with its symbol
    recipes: torch.Tensor  # by table and slot
    symbols: torch.Tensor  # by table and slot
    scales: Any  # by table: two factors from level to term; kernels read the dtype of the sum here
    positions: torch.Tensor  # by block: its place in the order of coding, or -1 - its code
    schedule: torch.Tensor  # by position: its table, and above that byte how many symbols it has
    found: torch.Tensor  # by position and place: the slot, and above it the raw bits

    @staticmethod
    def new(senders: int, blocks: int, total: torch.dtype, device: torch.device) -> "Inbox":
        def empty(length: int, dtype: torch.dtype = torch.int32) -> torch.Tensor:
            return torch.empty(senders, length, dtype=dtype, device=device)

        return Inbox(
            facts=empty(int(FACTS)).zero_(),
            entries=empty(int(TABLE_SLOTS) * int(SYMBOL_SLOTS)),
            recipes=empty(int(TABLE_SLOTS) * int(TOTAL)),
            symbols=empty(int(TABLE_SLOTS) * int(TOTAL), torch.int8),
            scales=empty(2 * int(TABLE_SLOTS), total),
            positions=empty(blocks),
            schedule=empty(blocks),
            found=empty(blocks * int(BLOCK)),
        )

    def check(self) -> None:
        """Wait for the device, and raise if a frame had a fault."""
        if fault := int(self.facts[:, int(FAULT) : int(LATE_FAULT) + 1].max()):
            raise damaged(FAULTS[fault - 1])


@inline
def scheduled(inbox: Inbox, positions: tl.tensor, wanted: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The table and the number of symbols at `positions`, which count through all rows."""
    entries = tl.load(inbox.schedule + positions, wanted, 0)
    return entries & 0xFF, entries >> 8
