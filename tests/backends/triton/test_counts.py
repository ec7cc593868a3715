"""What a hop costs a GPU, counted on tensors that hold no data: reading one would raise."""

import sys
from unittest import mock

import numpy as np
import pytest
import torch

from benchmarks.launches import bytes_moved, longest_chain, recording, scratch_bytes
from ecasq_comm.backends.transfer import upload
from ecasq_comm.codec import Batch, Codec, LambdaCache, Layout, RandomKey

BUCKET = 25 * 2**20 // 4


def hop(ranks, coder):
    """The launches that encode all shards, add one shard's frames, and decode all shards."""
    x, shards = torch.empty(BUCKET, device="meta"), Layout.of([BUCKET], "meta").interleave(ranks)
    with recording() as launches:
        codec = Codec(4, "triton", coder=coder)
        sizes = [codec.frame_size(shard) for shard in shards]
        batch = Batch(shards, [max(sizes) * rank for rank in range(ranks)], sizes)
        buffer = torch.empty(ranks, max(sizes), dtype=torch.uint8, device="meta")
        draws, caches = (
            [RandomKey(0, 0, rank) for rank in range(ranks)],
            [LambdaCache.new("meta")] * ranks,
        )
        codec.encode_batch(x, batch, draws, caches, buffer.view(-1))
        encoded = len(launches)
        codec.decode(buffer[:, : sizes[0]], shards[0], x, 1 / ranks)
        added = len(launches)
        codec.decode_batch(buffer.view(-1), batch, x)
    return launches[:encoded], launches[encoded:added], launches[added:]


@pytest.mark.parametrize("ranks", [2, 8, 64])
def test_rice_costs_the_same_on_any_number_of_ranks(ranks):
    encoding, adding, gathering = hop(ranks, "rice")
    assert (len(encoding), len(adding), len(gathering)) == (11, 1, 1)
    assert longest_chain([*encoding, *adding]) == 64
    assert 10 < bytes_moved(encoding) / BUCKET < 11
    assert scratch_bytes(encoding) < 5e6
    assert scratch_bytes(adding) == scratch_bytes(gathering) == 0


@pytest.mark.parametrize("ranks", [2, 64])
def test_rans_takes_as_many_launches_on_any_number_of_ranks(ranks):
    encoding, adding, gathering = hop(ranks, "rans")
    assert (len(encoding), len(adding), len(gathering)) == (15, 3, 3)
    assert longest_chain(encoding) == longest_chain(adding) == 1024
    assert scratch_bytes(encoding) < 6.2 * BUCKET + 13e6
    assert scratch_bytes(adding) < 4.2 * BUCKET + 2.7e6 * ranks


def test_an_upload_to_a_gpu_is_pinned_and_does_not_block():
    with mock.patch.object(torch.Tensor, "pin_memory") as pin:
        sent = upload(np.arange(3), "cuda:1")
    pin.return_value.to.assert_called_once_with("cuda:1", non_blocking=True)
    assert sent is pin.return_value.to.return_value


def test_a_new_plan_reaches_the_device_by_uploads_alone():
    to, copies = torch.Tensor.to, []

    def watched(tensor, *arguments, **options):
        result = to(tensor, *arguments, **options)
        if result.device != tensor.device:
            copies.append(sys._getframe(1).f_code.co_name)
        return result

    with mock.patch.object(torch.Tensor, "to", watched):
        hop(8, "rice")
    assert set(copies) == {"upload"}
