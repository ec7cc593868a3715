"""`weight_bits` under ZeRO on 2 × 2 ranks. Too slow for every commit: `make test-weights`."""

import pytest

from tests.hooks import test_deepspeed_parallel as parallel
from tests.hooks.parallel import assert_same
from tests.hooks.test_weights_deepspeed import FORMS, assert_like_stock_on_fewer_bytes, ours
from tests.hooks.workload import needs

pytestmark = needs("deepspeed")


@pytest.mark.parametrize("name", ["2", "3"])
def test_two_nodes_see_the_same(ranks, name):
    assert_like_stock_on_fewer_bytes(ranks(4), FORMS[name], ranks_per_node=2)


def copies(name):
    """`outcome` reads ZeRO 3's masters, and the copy of ZeRO 1 and 2."""
    if name == "tied":
        return parallel.tied_pipeline(ours(FORMS["1"]))
    return parallel.by_hand(ours(FORMS[name]), 5)


@pytest.mark.parametrize("name", ["2", "3 released", "tied"])
def test_copies_in_sibling_groups_stay_equal(ranks, name):
    outcomes = ranks(4).run(copies, name, limit=250)
    for each in outcomes:
        assert_same(outcomes[0].copies, each.copies)
    assert any(each.run.stats.weight_vnmse for each in outcomes)  # one may own only exact weights


def test_copies_that_lie_alike_are_compressed_too(ranks):
    """Last on four ranks, because DeepSpeed keeps AutoTP's groups for the rest of the process."""
    outcomes = ranks(4).run(parallel.auto_tp, ours(FORMS["1"]), limit=250)
    ranks(4).close()
    for each in outcomes:
        assert_same(outcomes[0].copies, each.copies)
        assert each.run.stats.weight_bits_per_value < 8
