"""Where the parts of a coded frame lie, and which blocks take a class's fine table."""

import triton.language as tl

from .constants import CLASS_BYTES, FIRST_CLASS, HEADER_BYTES
from .launch import inline
from .noise import pick


@inline
def padded(length: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    """The places of a block that get a symbol: whole rows of lanes."""
    return (length + lanes - 1) & -lanes


@inline
def code_width(classes: tl.tensor) -> tl.tensor:
    """The bit length of the highest code, read off a float's exponent."""
    return ((classes + (FIRST_CLASS - 1)).to(tl.float32).to(tl.int32, bitcast=True) >> 23) - 126


@inline
def code_words(blocks: tl.tensor, classes: tl.tensor) -> tl.tensor:
    return tl.cdiv(blocks, 32 // code_width(classes))


@inline
def tables_at(classes: tl.tensor) -> tl.tensor:
    """This and the next two are offsets in bytes."""
    return HEADER_BYTES + CLASS_BYTES * classes


@inline
def codes_at(classes: tl.tensor, entries: tl.tensor) -> tl.tensor:
    return tables_at(classes) + 4 * tl.cdiv(entries, 2)


@inline
def ends_at(classes: tl.tensor, entries: tl.tensor, blocks: tl.tensor) -> tl.tensor:
    return codes_at(classes, entries) + 4 * code_words(blocks, classes)


@inline
def takes_fine(
    index: tl.tensor, member: tl.tensor, members: tl.tensor, weight: tl.tensor, key: tl.tensor
) -> tl.tensor:
    """A run of a class's blocks does, which starts where the key says and wraps round."""
    turn = member + pick(key ^ index, tl.maximum(members, 1))
    share = (members.to(tl.int64) * weight >> 16).to(tl.int32)
    return tl.where(turn < members, turn, turn - members) < share


@inline
def read(frame: tl.tensor, at: tl.tensor, wanted: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """The fields at the byte offsets `at`, as int32, or 0 where not `wanted`."""
    return tl.load((frame + at).to(tl.pointer_type(dtype)), wanted, 0).to(tl.int32)


@inline
def write(
    frame: tl.tensor, at: tl.tensor, fields: tl.tensor, wanted: tl.tensor, dtype: tl.constexpr
) -> None:
    tl.store((frame + at).to(tl.pointer_type(dtype)), fields.to(dtype), wanted)
