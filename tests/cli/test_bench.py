import json
import os
import subprocess
import sys

import pytest
import torch.distributed as dist

from ecasq_comm.cli import bench, main
from ecasq_comm.cli.advice import Timing, advise, advise_on_local_steps, advise_on_weights
from ecasq_comm.config import Config
from tests.codec.data import vnmse
from tests.ranks import device


def _timings(fp32, fp16, bf16=30, **coded):
    plain = [Timing("fp32", fp32), Timing("fp16", fp16), Timing("bf16", bf16)]
    return plain + [
        Timing("ecasq", seconds, bits, exchange, "rice")
        for exchange, by_bits in coded.items()
        for bits, seconds in by_bits.items()
    ]


@pytest.mark.parametrize(
    ("timings", "plain"),
    [
        (_timings(10, 20, all_gather={4: 15, 2: 12}), "fp32"),
        (_timings(20, 10, all_gather={4: 15, 2: 12}), "fp16"),
        (_timings(20, 10, all_gather={4: 9.9, 2: 9.5}), "fp16"),
        (_timings(20, 10, 8, all_gather={4: 8.5, 2: 7.5}), "bf16"),
    ],
)
def test_no_clear_gain_over_the_best_plain_method_is_advice_against(timings, plain):
    advice = advise(timings)
    assert (advice.compress, advice.bits, advice.exchange) == (False, None, None)
    assert advice.text.startswith("do not compress")
    assert f"plain {plain}" in advice.text


@pytest.mark.parametrize(
    ("timings", "expected"),
    [
        (_timings(20, 10, all_gather={4: 8, 2: 4}, two_hop={4: 5, 2: 3}), (4, "two_hop", 2)),
        (_timings(20, 10, all_gather={4: 11, 2: 8, 1: 7}), (2, "all_gather", 1.25)),
        (_timings(20, 10, all_gather={8: 8, 4: 5}), (4, "all_gather", 2)),
    ],
)
def test_advice_is_the_safest_budget_that_gains_on_its_fastest_exchange(timings, expected):
    advice = advise(timings)
    assert advice.compress
    assert (advice.bits, advice.exchange, advice.speedup) == expected


@pytest.mark.parametrize(("rans", "coder"), [(4.0, "rans"), (5.3, "rans"), (5.7, "rice")])
def test_rans_is_advised_unless_rice_is_clearly_faster(rans, coder):
    timings = _timings(20, 10, all_gather={4: 5})
    assert advise([*timings, Timing("ecasq", rans, 4, "all_gather", "rans")]).coder == coder


def test_weight_bits_is_advised_where_it_gains_and_gradients_are_compressed_too():
    gathers = [Timing("bf16", 10), Timing("ZeRO 1", 4, 4), Timing("FSDP2", 9.5, 6)]
    zero, fsdp = advise_on_weights(gathers, advise(_timings(20, 10, all_gather={4: 5})))
    assert (zero.compress, zero.bits, zero.speedup) == (True, 4, 2.5)
    assert zero.text.startswith("with ZeRO 1, add weight_bits=4.")
    assert (fsdp.compress, fsdp.text) == (False, "with FSDP2, leave weight_bits unset.")
    alone = advise_on_weights(gathers, advise(_timings(20, 10, all_gather={4: 15})))
    assert [each.compress for each in alone] == [False, False]


def test_local_steps_are_priced_for_a_whole_model():
    slow = advise_on_local_steps(_timings(20, 10, all_gather={4: 3, 2: 1.5, 1: 1}), values=10**7)
    assert (slow.compress, slow.bits) == (True, 2)
    assert "takes 30 s a step for each 100 million" in slow.text
    assert 'period=50, bits=2, coder="rice", exchange="all_gather") cuts it to 0.3 s' in slow.text
    fast = advise_on_local_steps(_timings(0.2, 0.1, all_gather={4: 3}), values=10**7)
    assert not fast.compress
    assert "a plain fp16 mean every 50 steps cuts it to 0.02 s" in fast.text


def _errors_of_methods():
    gradients, weights = bench._gradients(50_000, device()), bench._weights(50_001, device())
    mean = gradients / dist.get_world_size()
    dist.all_reduce(mean)
    errors = {}
    for row, method in bench._means([4, 1], None, ["all_gather"], "auto").items():
        method(bucket := gradients.clone())
        errors[row.method, row.bits, row.coder] = vnmse(bucket, mean)
    for row, method in bench._gathers(Config(), weights).items():
        # The other rank's shard is as before the step, until what arrives brings it up to date.
        shards = weights.clone().view(2, -1)
        theirs = shards[1 - dist.get_rank()]
        theirs -= theirs.roll(1) / 16
        method(shards.view(-1))
        errors["weights", row.bits] = vnmse(shards.view(-1), weights)
    return errors


def test_each_method_that_is_timed_does_its_exchange(ranks):
    for errors in ranks(2).run(_errors_of_methods):
        coded = [key[1:] for key in errors if key[0] == "ecasq"]
        assert coded == [(4, "rice"), (4, "rans"), (1, "rans")]
        assert errors["fp32", None, None] == errors["weights", None] == 0
        assert 0 < errors["fp16", None, None] < errors["bf16", None, None] < 1e-4
        assert 1e-5 < errors["ecasq", 4, "rice"] < 0.01
        assert 1e-5 < errors["ecasq", 4, "rans"] < errors["ecasq", 1, "rans"] < 0.5
        assert 0 < errors["weights", 4] < errors["weights", 6] < 1e-3


def _exchanges_with(local):
    os.environ["LOCAL_WORLD_SIZE"] = str(local[int(os.environ["RANK"])])
    return bench._suitable_exchanges(device())


def test_all_ranks_time_the_exchanges_that_suit_their_nodes(ranks):
    flat = ["all_gather", "two_hop"]
    assert ranks(4).run(_exchanges_with, [2, 2, 2, 2]) == [[*flat, "hierarchical"]] * 4
    assert ranks(4).run(_exchanges_with, [3, 3, 3, 1]) == [flat] * 4
    assert ranks(4).run(_exchanges_with, [4, 4, 4, 4]) == [flat] * 4


def test_under_torchrun_rank_0_prints_timings_and_the_advice_that_follows():
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    command = ["-m", "ecasq_comm", "bench", "--bucket-mib=1", "--repeats=3", "--device=cpu"]
    printed = subprocess.check_output([*launch, *command, "--json"], timeout=200)
    result = json.loads(printed)
    timings = [Timing(**each) for each in result["timings"]]
    assert [(each.method, each.bits, each.coder) for each in timings] == [
        *((name, None, None) for name in ("fp32", "fp16", "bf16")),
        *(("ecasq", bits, coder) for bits in (4, 2) for coder in ("rice", "rans")),
    ]
    gathers = [Timing(**each) for each in result["weight_timings"]]
    assert [each.bits for each in gathers] == [None, 4, 6]
    assert all(each.seconds > 0 for each in timings + gathers)
    assert result["advice"] == vars(advise(timings))
    assert result["weight_advice"] == list(map(vars, advise_on_weights(gathers, advise(timings))))
    assert result["local_advice"] == vars(advise_on_local_steps(timings, 2**18))


def test_the_table_gives_speeds_against_the_best_plain_method(capsys):
    timings = _timings(0.2, 0.15, 0.1, all_gather={4: 0.05, 2: 0.04})
    bench._print_timings("mean", timings)
    bench._print_advice("Advice", [advise(timings)])
    printed = " ".join(capsys.readouterr().out.split())
    assert "speed against bf16 fp32 200.0 0.50" in printed
    assert "ecasq 4 rice all_gather 50.0 2.00" in printed
    assert 'Advice: compress, with bits=4, coder="rice", exchange="all_gather".' in printed
    assert 'bits=2, coder="rice", exchange="all_gather" gives 2.50' in printed


def test_without_a_launcher_it_says_how_to_start_it(capsys, monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    assert main(["bench"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "torchrun" in line
