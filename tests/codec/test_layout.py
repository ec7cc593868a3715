import pytest
import torch

from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey
from tests.codec.data import decode, encode, sample, vnmse


def test_blocks_start_afresh_at_each_parameter():
    layout = Layout.of([300, 0, 5, 512])
    assert layout.starts.tolist() == [0, 256, 300, 305, 561]
    assert layout.lengths.tolist() == [256, 44, 5, 256, 256]
    assert (layout.numel, layout.extent) == (817, 817)


@pytest.mark.parametrize("sizes", [[], [1], [3000, 7], [500_000, 13, 70_001]])
@pytest.mark.parametrize("parts", [1, 3, 8])
def test_interleaved_parts_hold_every_value_once(sizes, parts):
    dealt = Layout.of(sizes).interleave(parts)
    positions = torch.cat([part.positions() for part in dealt])
    assert len(dealt) == parts
    assert torch.equal(positions.sort().values, torch.arange(sum(sizes)))
    assert max(part.numel for part in dealt) <= 1.07 * sum(sizes) / parts + 256
    for part in dealt:
        whole, _, members = part.share
        assert torch.equal(whole.starts[members], part.starts)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_only_the_spans_are_read_and_written(dtype):
    x, layout = sample("gaussian", 30_000).to(dtype), Layout.of_spans([(20_001, 9000), (5, 7001)])
    inside = torch.zeros(len(x), dtype=torch.bool).index_fill(0, layout.positions(), True)
    y = decode([encode(x.masked_fill(~inside, torch.nan), 4, layout)], x, layout)
    assert (y[~inside] == 7).all()
    assert vnmse(y[inside], x[inside]) < 0.02


def test_offsets_past_two_to_the_31(tmp_path):
    n, x = 2**31 + 10_000, sample("gaussian", 9000).half()
    flat = torch.from_file(str(tmp_path / "sparse"), shared=True, size=n, dtype=torch.float16)
    flat[-len(x) :], layout = x, Layout.of_spans([(n - len(x), len(x))])
    frame = encode(flat, 4, layout)
    assert torch.equal(frame, encode(x))
    Codec(4).decode(frame[None], layout, flat)
    assert torch.equal(flat[-len(x) :], decode([frame], x))


def test_the_codec_leaves_storage_resizable():
    x = sample("gaussian", 9000).clone()
    Codec(4).decode(encode(x)[None], Layout.of([len(x)]), x)
    assert x.untyped_storage().resizable()


def test_a_tensor_too_short_for_its_layout_is_refused():
    with pytest.raises(ValueError, match="at least 1000 values"):
        Codec(4).encode(
            torch.ones(999),
            Layout.of([1000]),
            RandomKey(0, 0),
            LambdaCache.new(),
            torch.empty(500).byte(),
        )
