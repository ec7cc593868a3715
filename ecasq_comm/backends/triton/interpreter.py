"""Running kernels on the CPU, under TRITON_INTERPRET=1."""

import dataclasses
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import numpy as np
import triton.language as tl
from triton.runtime import interpreter

# The interpreter keeps the running program in globals.
_LOCK = threading.Lock()


@contextmanager
def interpreting() -> Iterator[None]:
    """One thread at a time, with inf and NaN as silent as they are on a GPU."""
    with _LOCK, np.errstate(all="ignore"), ExitStack() as undo:
        _mend_comparisons(undo)
        if hasattr(interpreter, "_LangPatchScope"):
            _skip_chores(undo)
        yield


def _mend_comparisons(undo: ExitStack) -> None:
    """The interpreter gives a comparison the type of its operands, which shows if it is a scalar
    that is broadcast.
    """
    builder = interpreter.interpreter_builder
    binary_op = builder.binary_op

    def typed(*operands: Any) -> Any:
        result = binary_op(*operands)
        if result.data.dtype == np.bool_:
            result.dtype = tl.int1
        return result

    undo.enter_context(mock.patch.object(builder, "binary_op", typed))


def _skip_chores(undo: ExitStack) -> None:
    """Spare the interpreter two things that take most of its time and affect no result.

    It computes an overflow check for each integer operation and then drops it. And it swaps its
    own operations into `triton.language` at every call of a function, where once is enough.
    """
    builder = interpreter.interpreter_builder
    options = dataclasses.replace(builder.options, sanitize_overflow=False)
    undo.enter_context(mock.patch.object(builder, "options", options))
    for sees_language in (_skip_chores, tl.sum.fn):
        undo.callback(interpreter._patch_lang(sees_language).restore)

    def already_patched(_: Any) -> Any:
        return interpreter._LangPatchScope()

    undo.enter_context(mock.patch.object(interpreter, "_patch_lang", already_patched))
