"""Puts stand-ins in the place of DeepSpeed's functions, and takes them away again."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def wrap(owner: Any, name: str, around: Callable[..., Any]) -> Callable[[], None]:
    """Make `owner.name(...)` call `around(stock, ...)`. Returns what undoes that."""
    stock = getattr(owner, name)

    @functools.wraps(stock)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return around(stock, *args, **kwargs)

    setattr(owner, name, wrapper)
    return functools.partial(setattr, owner, name, stock)


@contextmanager
def wrapped(owner: Any, name: str, around: Callable[..., Any]) -> Iterator[None]:
    """`wrap` for a while: a module's function is shared with engines that are none of ours."""
    undo = wrap(owner, name, around)
    try:
        yield
    finally:
        undo()
