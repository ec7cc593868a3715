"""Finds, under the interpreter, the faults that would otherwise show only on a GPU.

Every address that a kernel touches is checked. It must be aligned and inside one of the launch's
tensors; no two programs may share it unless all only read it or all use atomics; and the warps of
one program may share it only across a barrier.
"""

import contextlib
from collections import defaultdict
from itertools import permutations
from unittest import mock

import numpy as np
import torch
from triton.runtime.interpreter import interpreter_builder as builder

from ecasq_comm.backends.triton.launch import Kernel


def _ranges(arguments):
    for argument in arguments:
        if isinstance(argument, tuple):
            yield from _ranges(argument)
        elif isinstance(argument, torch.Tensor) and argument.numel():
            for row in argument if not argument.is_contiguous() else [argument]:
                yield row.data_ptr(), row.data_ptr() + row.nbytes


class _Launch:
    def __init__(self, kernel, arguments):
        self.name, self.warps = kernel.function.__name__, kernel.options["cuda"]["num_warps"]
        self.starts, self.ends = np.array(sorted(_ranges(arguments)), dtype=np.uint64).T
        self.barriers = 0
        self.touched = defaultdict(list)  # by (program, barriers) and kind

    def touch(self, kind, pointers, mask):
        width = pointers.get_element_ty().primitive_bitwidth // 8
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape)]
        if not addresses.size:
            return
        low, high = addresses.min(), addresses.max()
        owner = np.searchsorted(self.starts, low, "right") - 1
        probes = addresses if high >= self.ends[owner] else np.array([low, high])
        owners = np.searchsorted(self.starts, probes, "right") - 1
        inside = (owners >= 0) & (probes + width <= self.ends[owners])
        assert inside.all(), f"{self.name}: {kind} out of bounds"
        assert not np.bitwise_or.reduce(addresses) % width, f"{self.name}: misaligned {kind}"
        self.touched[(builder.grid_idx, self.barriers), kind].append((low, high, addresses))

    def check_races(self):
        writes = [each for key, made in self.touched.items() if key[1] != "load" for each in made]
        lows, highs = (np.array([each[end] for each in writes], np.uint64) for end in (0, 1))
        sets = []
        for (span, kind), made in self.touched.items():
            near = [each for low, high, each in made if ((lows <= high) & (low <= highs)).any()]
            if near:
                sets.append((span, kind, np.sort(np.concatenate(near))))
        for (span, kind, mine), (other_span, other_kind, theirs) in permutations(sets, 2):
            if kind == "load" or kind == other_kind == "atomic":
                continue
            ordered = span[0] == other_span[0] and (span != other_span or self.warps == 1)
            if not ordered:
                nearest = theirs[np.searchsorted(theirs, mine).clip(max=len(theirs) - 1)]
                assert (nearest != mine).all(), f"{self.name}: a {kind} races with a {other_kind}"


@contextlib.contextmanager
def sanitized(device):
    """Scratch memory also starts as garbage, as it does on a GPU, where that is all this does."""
    empty, launch, running = torch.empty, Kernel.__call__, []

    def garbage(*shape, **options):
        tensor = empty(*shape, **options)
        tensor.view(-1).view(torch.uint8).fill_(0xF7)
        return tensor

    def watched_launch(kernel, grid, *arguments):
        running.append(_Launch(kernel, arguments))
        launch(kernel, grid, *arguments)
        running.pop().check_races()

    def watch(name, kind, pointers_at, mask_at):
        operation = getattr(builder, name)

        def watched(*arguments):
            running[-1].touch(kind, arguments[pointers_at], arguments[mask_at])
            return operation(*arguments)

        return mock.patch.object(builder, name, watched)

    def barrier():
        running[-1].barriers += 1

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(torch, "empty", garbage))
        if device.type == "cpu":
            stack.enter_context(mock.patch.object(Kernel, "__call__", watched_launch))
            stack.enter_context(mock.patch.object(builder, "create_barrier", barrier))
            stack.enter_context(watch("create_masked_load", "load", 0, 1))
            stack.enter_context(watch("create_masked_store", "store", 0, 2))
            stack.enter_context(watch("create_atomic_rmw", "atomic", 1, 3))
        yield
