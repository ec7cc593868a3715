"""Halves the interpreter's time, most of which goes into building the same few types again."""

import contextlib
from unittest import mock

import triton.language as tl
from triton.runtime import interpreter

_ATTRIBUTES = {}


@contextlib.contextmanager
def cached_types():
    new_type, new_tensor, numpy_type = (
        tl.block_type.__init__,
        tl.tensor.__init__,
        interpreter._get_np_dtype,
    )

    def block_type(self, element, shape):
        key = element.name, *map(int, shape)
        if key not in _ATTRIBUTES:
            new_type(self, element, shape)
            _ATTRIBUTES[key] = vars(self)
        self.__dict__ = _ATTRIBUTES[key]

    def tensor(self, handle, kind):
        if kind.name not in _ATTRIBUTES:
            new_tensor(self, None, kind)
            _ATTRIBUTES[kind.name] = dict(vars(self))
        vars(self).update(_ATTRIBUTES[kind.name], handle=handle)

    def numpy_dtype(kind):
        if (key := (kind.name,)) not in _ATTRIBUTES:
            _ATTRIBUTES[key] = numpy_type(kind)
        return _ATTRIBUTES[key]

    with (
        mock.patch.object(tl.block_type, "__init__", block_type),
        mock.patch.object(tl.tensor, "__init__", tensor),
        mock.patch.object(interpreter, "_get_np_dtype", numpy_dtype),
    ):
        yield
