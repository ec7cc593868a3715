"""Tells whether weights have changed, by their values.

Version counters would not do: fused optimizers, `.data` and DeepSpeed's flat buffers go past them.
"""

from collections.abc import Sequence
from hashlib import blake2b

import torch
from torch import Tensor

# A prime, so that moving rows or columns of a matrix moves values to other sums.
_COLUMNS = 1021
_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


def checksums(tensors: Sequence[Tensor]) -> list[int]:
    """63 bits for each flat tensor. It reads each value once, and waits once for a GPU."""
    if not tensors:
        return []
    sums = [_column_sums(tensor) for tensor in tensors]
    parts = torch.cat(sums).cpu().split_with_sizes([len(each) for each in sums])
    digests = (blake2b(part.numpy().tobytes(), digest_size=8).digest() for part in parts)
    return [int.from_bytes(digest, "little") >> 1 for digest in digests]


def _column_sums(flat: Tensor) -> Tensor:
    """Sums of bit patterns wrap round, so they are exact, and the same on every device."""
    words = flat.detach().view(_INTEGERS[flat.itemsize])
    # The last row stays apart: a change of sign would cancel in sums of an even number of rows.
    rows = max(len(words) - 1, 0) // _COLUMNS
    sums = words[: rows * _COLUMNS].view(rows, _COLUMNS).sum(0, dtype=words.dtype)
    return torch.cat([sums, words[rows * _COLUMNS :]]).view(torch.uint8)
