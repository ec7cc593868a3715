"""Notices weights that are loaded into the model after the averager was made."""

import weakref
from collections.abc import Iterable

from torch import nn

from ._exact import local
from ._round import Weights

# The hook is a plain function, and finds its weights here, so that the model still pickles.
_WATCHED: "weakref.WeakKeyDictionary[nn.Module, list[Weights]]" = weakref.WeakKeyDictionary()


class LoadWatcher:
    """Weights that are loaded before the first step are where training starts, and no progress."""

    def __init__(self, model: nn.Module, members: Iterable[Weights]) -> None:
        by_id = {id(member.parameter): member for member in members}
        self._handles = {}
        for module in model.modules():
            if own := [by_id[id(p)] for p in module.parameters(recurse=False) if id(p) in by_id]:
                _WATCHED[module] = own
                self._handles[module] = module.register_load_state_dict_post_hook(_loaded)  # type: ignore[no-untyped-call]

    def stop(self) -> None:
        while self._handles:
            module, handle = self._handles.popitem()
            handle.remove()
            _WATCHED.pop(module, None)


def _loaded(module: nn.Module, _: object) -> None:
    for member in _WATCHED.get(module, ()):
        local(member.shared).copy_(local(member.parameter))
