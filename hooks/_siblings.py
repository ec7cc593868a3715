"""Checks that the groups which hold copies of a weight will round it alike.

The ranks of one group compare their options when they meet, but sibling groups never meet, and we
do not know who they are. So the first to reduce a copy leaves its terms in the job's store, under
the copy's name, for the others to read. Nobody waits for anybody.
"""

import json
import os
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from weakref import WeakKeyDictionary

import torch.distributed as dist

from ecasq_comm.exchange import Reducer

_CHECKED: "WeakKeyDictionary[Reducer, set[str]]" = WeakKeyDictionary()
# How many reducers of this process have used each name. Each run compares with its own siblings.
_USES: Counter[str] = Counter()


def compare_terms(reducer: Reducer, names: Iterable[str], group: dist.ProcessGroup | None) -> None:
    """Call it after a reduction of these copies. Only the first for each name does anything."""
    checked = _CHECKED.setdefault(reducer, set())
    new = set(names) - checked
    checked |= new
    _USES.update(new)
    if not new or dist.get_rank(group or reducer.group) != 0:
        return
    saved = reducer.state_dict()
    ours = {**asdict(reducer.config), "seed": saved["seed"], "the count of steps": saved["steps"]}
    del ours["backend"], ours["ranks_per_node"]
    store = dist.distributed_c10d._get_default_store()
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")  # a restart may keep the store
    for name in sorted(new):
        key = f"ecasq/copies/{attempt}/{_USES[name]}/{name}"
        theirs = json.loads(store.compare_set(key, "", json.dumps(ours)))
        if unlike := [
            f"{k} is {v!r} here but {theirs.get(k)!r} there"
            for k, v in ours.items()
            if theirs.get(k) != v
        ]:
            warnings.warn(
                "ecasq: if another group holds copies of this one's weights, they will drift "
                f"apart, because {' and '.join(unlike)}. Give all ranks the same options, and "
                "load the ecasq state on all of them.",
                RuntimeWarning,
                stacklevel=1,
            )
            return
