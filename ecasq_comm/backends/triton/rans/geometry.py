"""Where the parts of a rANS body lie, and the order in which its blocks are coded."""

import triton.language as tl

from ..arithmetic import bit_length
from ..constants import FEW_LANES, FIRST_CLASS, STRIP
from ..draws import pick
from ..frames import Frame, Index
from ..histograms import padded
from ..launch import inline


@inline
def code_width(classes: tl.tensor) -> tl.tensor:
    return bit_length(classes + (FIRST_CLASS - 1))


@inline
def code_words(frame: Frame, classes: tl.tensor) -> tl.tensor:
    return tl.cdiv(frame.blocks, 32 // code_width(classes))


@inline
def codes_after(tables_at: tl.tensor, entries: tl.tensor) -> tl.tensor:
    """The offset of the block codes, which follow the tables' entries."""
    return (tables_at + 2 * entries + 3) & -4


@inline
def codes_of(words: tl.tensor, width: tl.tensor, blocks: tl.tensor, wanted: tl.tensor) -> tl.tensor:
    word = blocks // (32 // width)
    shifts = (blocks - word * (32 // width)) * width
    return (tl.load(words + word, wanted, 0) >> shifts) & ((1 << width) - 1)


@inline
def arrange(
    index: Index,
    frame: Frame,
    words: tl.tensor,
    width: tl.tensor,
    classes: tl.tensor,
    order: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """List the blocks of a column of classes in `order`, by their positions in the order of coding.

    Returns each class's first position, its blocks, and its symbols in rows of FEW_LANES.
    """
    first, members, symbols = tl.zeros_like(classes), tl.zeros_like(classes), tl.zeros_like(classes)
    for strip in range(0, frame.blocks, STRIP):
        blocks = strip + tl.arange(0, STRIP)[None, :]
        own = codes_of(words, width, blocks, blocks < frame.blocks) - FIRST_CLASS
        first += tl.sum(((own >= 0) & (own < classes)).to(tl.int32), 1, keep_dims=True)
    for strip in range(0, frame.blocks, STRIP):
        blocks = strip + tl.arange(0, STRIP)[None, :]
        mine = codes_of(words, width, blocks, blocks < frame.blocks) - FIRST_CLASS == classes
        tl.store(order + (first + members - 1) + tl.cumsum(mine.to(tl.int32), 1), blocks, mine)
        members += tl.sum(mine.to(tl.int32), 1, keep_dims=True)
        lengths = tl.load(index.lengths + frame.first_block + blocks, blocks < frame.blocks, 0)
        symbols += tl.sum(tl.where(mine, padded(lengths, FEW_LANES) // FEW_LANES, 0), 1)[:, None]
    return first, members, symbols.to(tl.int64) * FEW_LANES


@inline
def takes_fine(
    number: tl.tensor, member: tl.tensor, members: tl.tensor, weight: tl.tensor, key: tl.tensor
) -> tl.tensor:
    """A run of a class's blocks does, which starts where the key says and wraps round."""
    turn = member + pick(key ^ number, tl.maximum(members, 1))
    share = (members.to(tl.int64) * weight >> 16).to(tl.int32)
    return tl.where(turn < members, turn, turn - members) < share
