"""What a collective carries: parts of a flat tensor, each as a frame or as it is."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple, Protocol

import torch

from ..codec import Batch, LambdaCache, Layout, RandomKey, Solutions
from .call import Call, Workspace
from .plain import Copies, Span, packed, sum_rows, total

# Below this a frame's header and tables leave too little for the values.
MIN_FRAME_BYTES = 448
# Of a shard that got next to no values, as it may from a bucket of many tiny parameters.
_LEAST_SHARD_BYTES = 64

Part = Layout | Sequence[Span]  # the blocks of a frame, or values that travel as they are


def frame_bytes(numel: int, dtype: torch.dtype, bits: float) -> int:
    """The size of the frame for a bucket of `numel` values, or 0 if it is sent as it is."""
    size = _budget(numel, dtype, bits)
    return size if MIN_FRAME_BYTES <= size <= numel * dtype.itemsize else 0


def plain_bytes(spans: Sequence[Span], dtype: torch.dtype) -> int:
    nbytes = total(spans) * dtype.itemsize
    return nbytes + -nbytes % 4


def _part_bytes(part: Part, dtype: torch.dtype, bits: float) -> int:
    if isinstance(part, Layout):
        return max(_budget(part.numel, dtype, bits), _LEAST_SHARD_BYTES)
    return plain_bytes(part, dtype)


def _budget(numel: int, dtype: torch.dtype, bits: float) -> int:
    word = max(dtype.itemsize, 4)  # so that a frame or values may follow in the same buffer
    return int(bits * numel / 8) // word * word


class FrameCodec(Protocol):
    """What an exchange asks of `Codec`, or of a stand-in."""

    bits: float

    def encode_batch(
        self,
        x: torch.Tensor,
        batch: Batch,
        keys: Sequence[RandomKey],
        caches: Sequence[LambdaCache],
        buffer: torch.Tensor,
        solutions: Solutions | None = None,
        keep: bool = False,
    ) -> None: ...

    def decode(
        self,
        frames: torch.Tensor,
        layout: Layout,
        out: torch.Tensor,
        weight: float = 1.0,
        *,
        kept: int | None = None,
    ) -> None: ...

    def decode_batch(self, buffer: torch.Tensor, batch: Batch, out: torch.Tensor) -> None: ...


@dataclass(frozen=True)
class Coding:
    """How the payloads of one plan are encoded."""

    codec: FrameCodec
    dtype: torch.dtype
    totals: torch.Tensor  # the codec's running sums: a row for each GPU stream
    paired: bool
    cache_lambda: bool
    # The host can leave a rank's own codes in place of its values, and need not decode that frame.
    # A GPU would need launches of their own for it.
    keeps: bool
    scratch: int  # bytes that the decoder needs, for each value of each sender
    rates: dict[Hashable, torch.Tensor] = field(default_factory=dict)  # the cached λ of each whole


class Sender(NamedTuple):
    """Who encodes a payload, and of what."""

    rank: int  # in the subgroup
    stream: int  # of the first part's draws; no two frames of a call have the same
    # The values are a mean that has just been taken. Others are in place when the call starts, so
    # the host solves their bucket once, for all its slices.
    is_mean: bool = False
    may_pair: bool = True  # its draws with its neighbour's, under `paired_rounding`


class Payload:
    """Parts that lie one after another in a buffer. All its frames are coded in one batch.

    `sizes` may leave room after a part. The part `own` is one that comes back to this rank, to the
    place where it was. It is rounded like the others, so that all ranks get the same bits.
    """

    def __init__(
        self,
        coding: Coding,
        parts: Sequence[Part],
        sender: Sender,
        sizes: Sequence[int] | None = None,
        own: int | None = None,
    ) -> None:
        self._coding, self._sender = coding, sender
        lengths = [_part_bytes(part, coding.dtype, coding.codec.bits) for part in parts]
        self.sizes = lengths if sizes is None else sizes
        *offsets, self.nbytes = accumulate(self.sizes, initial=0)
        self.used = sum(lengths)  # bytes
        self.numel = sum(part.numel if isinstance(part, Layout) else total(part) for part in parts)

        self._layouts = {i: part for i, part in enumerate(parts) if isinstance(part, Layout)}
        self._kept = own if coding.keeps and own in self._layouts else None
        others = [index for index in self._layouts if index != self._kept]
        self._batches: list[tuple[list[int], Batch, bool]] = []
        for group, keep in (others, False), ([i for i in self._layouts if i == self._kept], True):
            if group:
                frames = [(self._layouts[i], offsets[i], lengths[i]) for i in group]
                self._batches.append((group, Batch(*zip(*frames, strict=True)), keep))
        self._caches: dict[tuple[int, int], dict[int, LambdaCache]] = {}

        plain = [(p, at) for p, at in zip(parts, offsets, strict=True) if not isinstance(p, Layout)]
        self._copies = Copies(
            (span for part, _ in plain for span in part),
            (place for part, at in plain for place, _ in packed(part, at // coding.dtype.itemsize)),
        )

    def encode(
        self,
        call: Call,
        space: Workspace,
        buffer: torch.Tensor,
        keys: Sequence[RandomKey] | None = None,
    ) -> None:
        """Write the parts of `call.flat` into `buffer`. `keys` may have one for each part."""
        coding, (rank, stream, is_mean, may_pair) = self._coding, self._sender
        paired = coding.paired and may_pair
        if self._copies:
            self._copies.pack(call.flat, buffer.view(coding.dtype))
        caches = self._caches_for(call.slot, space.stream)
        for group, batch, keep in self._batches:
            if keys is None:
                own = [RandomKey(call.seed, call.number, stream + i, rank, paired) for i in group]
            else:
                own = [keys[i] for i in group]
            solutions = None if is_mean else call.solutions
            work = own, [caches[i] for i in group], buffer, solutions, keep
            coding.codec.encode_batch(call.flat, batch, *work)

    def decode(self, buffer: torch.Tensor, out: torch.Tensor) -> None:
        """Write each part in `buffer` to its place in `out`."""
        if self._copies:
            self._copies.unpack(buffer.view(out.dtype), out)
        for group, batch, kept in self._batches:
            if kept:
                frame = batch.frames(buffer)[0][None]
                self._coding.codec.decode(frame, self._layouts[group[0]], out, kept=0)
            else:
                self._coding.codec.decode_batch(buffer, batch, out)

    def add(self, rows: torch.Tensor, out: torch.Tensor, divisor: float) -> None:
        """For a payload of one part, of which each rank has sent a row: write their sum, taken in
        the order of the ranks and over `divisor`, to the part's place in `out`.
        """
        if self._layouts:
            kept = None if self._kept is None else self._sender.rank
            self._coding.codec.decode(rows, self._layouts[0], out, 1 / divisor, kept=kept)
        elif self.numel:
            values = sum_rows(rows.view(out.dtype)[:, : self.numel], divisor)
            self._copies.unpack(values.to(out.dtype), out)

    def _caches_for(self, slot: int, stream: int) -> dict[int, LambdaCache]:
        """For each frame. Frames that are interleaved parts of one whole share its cached λ."""
        if (slot, stream) in self._caches:
            return self._caches[slot, stream]
        coding, totals = self._coding, self._coding.totals[stream]
        rates = coding.rates if coding.cache_lambda else {}
        wholes = {
            index: (
                layout.share.whole if layout.share else layout,
                self._sender.is_mean,
                slot,
                stream,
            )
            for index, layout in self._layouts.items()
        }
        if new := [each for each in dict.fromkeys(wholes.values()) if each not in rates]:
            rates.update(zip(new, totals.new_full((len(new), 1), math.nan), strict=True))
        caches = {index: LambdaCache(rates[each], totals) for index, each in wholes.items()}
        if coding.cache_lambda:
            self._caches[slot, stream] = caches
        return caches
