import pytest

from ecasq_comm.exchange.topology import Topology, node_name


@pytest.mark.parametrize(
    ("nodes", "expected"),
    [
        ("aa", "all_gather"),
        ("ab", "all_gather"),
        ("aaa", "two_hop"),
        ("abcd", "two_hop"),
        ("aab", "two_hop"),
        ("aabb", "hierarchical"),
        ("abcabc", "hierarchical"),
    ],
)
def test_auto_chooses_alike_on_every_rank(nodes, expected):
    assert {Topology.of(rank, nodes).choose("auto") for rank in range(len(nodes))} == {expected}


@pytest.mark.parametrize(
    ("nodes", "words", "expected"),
    [("aaa", "compresses nothing", "hierarchical"), ("aab", r"not \[2, 1\]", "two_hop")],
)
def test_hierarchical_warns_where_it_does_not_fit(nodes, words, expected):
    with pytest.warns(UserWarning, match=words):
        assert Topology.of(0, nodes).choose("hierarchical") == expected


def test_subgroups_when_nodes_take_turns_at_ranks():
    topology = Topology.of(3, "abba")
    assert (list(topology.node()), list(topology.rail())) == ([0, 3], [2, 3])


def test_nodes_follow_the_option_then_the_launcher(monkeypatch):
    for variable in ("GROUP_RANK", "CROSS_RANK", "NODE_RANK", "LOCAL_WORLD_SIZE"):
        monkeypatch.delenv(variable, raising=False)
    assert node_name(0, None) == node_name(3, None)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert node_name(0, None) == node_name(1, None) != node_name(2, None)
    assert node_name(0, 3) == node_name(2, 3) != node_name(3, 3)
    monkeypatch.setenv("GROUP_RANK", "0")
    first = node_name(0, None)
    assert node_name(3, None) == first
    monkeypatch.setenv("GROUP_RANK", "1")
    assert node_name(0, None) != first
