"""What the kernels must know of a batch of frames. It is built once, and stays on the device."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import torch

from ...format import rans, rice
from .. import margins
from ..interface import Batch, Blocks, Options
from ..policy import is_packed, policy_for
from ..reference.steering import slack
from ..transfer import upload
from .constants import CHUNK_BLOCKS, FEW_LANES
from .frames import Index
from .launch import parts
from .workspace import Bucket

# Each class of each bucket takes scratch memory, so many buckets have fewer classes each.
# A Rice block has a step of its own, and needs no class.
_CLASSES_IN_ALL, _FEWEST_CLASSES = 1024, {"rice": 8, "rans": 32}
_FEWEST_SAMPLED = 48  # blocks


@dataclass(frozen=True)
class Placed:
    """Where the frames and their values lie. Each layout has a frame from each of `senders`."""

    index: Index
    senders: int
    frames: int
    groups: int  # of one sender
    chunks: int  # of the longest frame

    @staticmethod
    def of(layouts: Sequence[Blocks], offsets: Sequence[int], sizes: Sequence[int]) -> "Placed":
        """With one layout and more offsets, these are the frames of its senders."""
        device, senders = layouts[0].starts.device, len(offsets) // len(layouts)
        blocks = np.array([each.blocks for each in layouts])
        groups, first_blocks = -(-blocks // rice.GROUP), blocks.cumsum() - blocks
        numels, prints = zip(*((each.numel, each.fingerprint) for each in layouts), strict=True)
        columns = [
            np.tile(each, senders) for each in (blocks, numels, prints, first_blocks, groups)
        ]
        columns[-1] = columns[-1].cumsum() - columns[-1]
        rows = np.stack([offsets, sizes, *columns], 1).astype(np.int64)
        owners = np.repeat(np.arange(len(layouts), dtype=np.int32), groups)
        leaders = first_blocks[owners] + rice.GROUP * (np.arange(len(owners)) - rows[owners, -1])

        starts, lengths = layouts[0].starts, layouts[0].lengths
        if len(layouts) > 1:
            starts = torch.cat([each.starts for each in layouts])
            lengths = torch.cat([each.lengths for each in layouts])
        earlier = (lengths.cumsum(0) - lengths)[upload(leaders, device)]
        index = Index(upload(rows, device), upload(owners, device), earlier, starts, lengths)
        chunks = parts(int(blocks.max()), int(CHUNK_BLOCKS))
        return Placed(index, senders, len(rows), len(owners), chunks)


@dataclass(frozen=True)
class Planned:
    """A batch to encode. The tensors are the first three of `workspace.Work`."""

    placed: Placed
    tensors: tuple[torch.Tensor, torch.Tensor, torch.Tensor]
    leaders: Sequence[int]  # by bucket: its first frame
    tiles: int
    classes: int  # that all buckets may have
    most_classes: int  # that one may have

    @staticmethod
    def of(batch: Batch, options: Options) -> "Planned":
        buckets, rows, tiles = _buckets(batch, options), [], list[int]()
        members = np.array([(-1, slack(each.numel)) for each in batch.layouts], np.int32)
        first_blocks = np.cumsum([0, *(each.blocks for each in batch.layouts)])
        classes = most = 0
        for number, frames in enumerate(buckets):
            members[frames, 0] = number
            blocks = int(first_blocks[frames[-1] + 1] - first_blocks[frames[0]])
            sampled = _sampled(options.coder, blocks)
            sized = [(batch.layouts[frame], batch.sizes[frame]) for frame in frames]
            policy = policy_for(options, sum(size for _, size in sized), blocks, len(frames))
            allowed = max(_CLASSES_IN_ALL // len(buckets), _FEWEST_CLASSES[options.coder])
            bucket = Bucket(
                number=None,
                found=None,
                leader=frames[0],
                parts=len(frames),
                first_block=first_blocks[frames[0]],
                blocks=blocks,
                first_tile=len(tiles),
                sampled=sampled,
                first_class=classes,
                max_classes=min(policy.max_classes, sampled, allowed),
                max_tables=min(_room_for_tables(*each) for each in sized),
                cap=policy.cap,
                budget=sum(_budget(options.coder, *each) for each in sized),
            )
            rows.append(bucket[2:])
            tiles += [number] * rice.groups(sampled)
            classes, most = classes + bucket.max_classes, max(most, bucket.max_classes)

        device = batch.layouts[0].starts.device
        arrays = np.array(rows, np.int64), members, np.array(tiles, np.int32)
        table, owners, tiled = (upload(array, device) for array in arrays)
        placed = Placed.of(batch.layouts, batch.offsets, batch.sizes)
        leaders = [frames[0] for frames in buckets]
        return Planned(placed, (table, owners, tiled), leaders, len(tiles), classes, most)


def _buckets(batch: Batch, options: Options) -> list[list[int]]:
    """The frames that are solved together: neighbours that are parts of one whole."""

    def whole(frame: int) -> object:
        layout = batch.layouts[frame]
        if is_packed(options.coder, batch.sizes[frame], layout):
            return None
        return frame if layout.share is None else layout.share.whole

    runs = groupby(range(len(batch.layouts)), whole)
    return [list(frames) for key, frames in runs if key is not None]


def _sampled(coder: str, blocks: int) -> int:
    """A rANS table must cover every value. For Rice an eighth will do, with steering."""
    if coder == "rans":
        return blocks
    eighth = blocks // 8 // rice.GROUP * rice.GROUP  # a program takes a whole group
    return min(blocks, max(eighth, _FEWEST_SAMPLED), margins.SAMPLED_BLOCKS)


def _room_for_tables(layout: Blocks, size: int) -> int:
    floor = rice.groups_at(size, layout.blocks, 0) + margins.FLOOR_BYTES * rice.groups(
        layout.blocks
    )
    return (size - floor) // rice.TABLE_BYTES


def _budget(coder: str, layout: Blocks, size: int) -> int:
    """The bits of a frame that are left for symbols and tables, roughly."""
    if coder == "rice":
        fixed = rice.groups_at(size, layout.blocks, 0) + rice.HEAD_BYTES * rice.groups(
            layout.blocks
        )
    else:
        fixed = rans.HEADER_BYTES + parts(layout.blocks, int(CHUNK_BLOCKS)) * (
            4 + 3 * int(FEW_LANES)
        )
    return 8 * (size - fixed) - margins.DESCRIPTOR_BITS * layout.blocks - slack(layout.numel)
