import json
import os
import subprocess
import sys

import pytest

from ecasq_comm.cli import bench, main
from ecasq_comm.cli.advice import Timing, advise
from tests.ranks import device


def _timings(fp32, fp16, **coded):
    plain = [Timing("fp32", fp32), Timing("fp16", fp16)]
    return plain + [
        Timing("ecasq", seconds, bits, exchange)
        for exchange, by_bits in coded.items()
        for bits, seconds in by_bits.items()
    ]


@pytest.mark.parametrize(
    ("timings", "plain"),
    [
        (_timings(10, 20, all_gather={4: 15, 2: 12}), "fp32"),
        (_timings(20, 10, all_gather={4: 15, 2: 12}), "fp16"),
        (_timings(20, 10, all_gather={4: 9.9, 2: 9.5}), "fp16"),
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
    assert [(each.method, each.bits) for each in timings] == [
        ("fp32", None),
        ("fp16", None),
        ("ecasq", 4),
        ("ecasq", 2),
    ]
    assert all(each.seconds > 0 for each in timings)
    assert result["advice"] == vars(advise(timings))


def test_the_table(capsys):
    timings = _timings(0.2, 0.1, all_gather={4: 0.05, 2: 0.04})
    bench._print(timings, advise(timings))
    printed = " ".join(capsys.readouterr().out.split())
    assert "ECASQ 4 bits, all_gather 50.0 4.00" in printed
    assert 'Advice: compress, with bits=4 and exchange="all_gather"' in printed
    assert 'bits=2 with "all_gather" gives 2.50' in printed


def test_without_a_launcher_it_says_how_to_start_it(capsys, monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    assert main(["bench"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "torchrun" in line
