"""Reads the tensors of a .pt, .npy, .npz or .safetensors file. No code in a file ever runs."""

import json
import os
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from zipfile import ZipFile

import numpy as np
import torch

from ..format.base import DTYPES

_SAFETENSORS_DTYPES = {
    "F64": "float64", "F32": "float32", "F16": "float16", "BF16": "bfloat16", "C64": "complex64",
    "F8_E4M3": "float8_e4m3fn", "F8_E5M2": "float8_e5m2", "F8_E8M0": "float8_e8m0fnu",
    "I64": "int64", "I32": "int32", "I16": "int16", "I8": "int8", "BOOL": "bool",
    "U64": "uint64", "U32": "uint32", "U16": "uint16", "U8": "uint8",
}  # fmt: skip


def read_tensors(path: str) -> tuple[dict[str, torch.Tensor], list[str]]:
    """The file's tensors by name, flat and in dtypes that the codec takes, and the names left out.

    Integers beside floating-point tensors are counters or indices, and are left out.
    """
    with open(path, "rb") as file:
        head = file.read(9)
    try:
        # Each library fails on a damaged file in many ways of its own.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = dict(sorted(_leaves(_reader(path, head)(path), ""), key=lambda leaf: leaf[0]))
        real = {name: x for name, x in found.items() if _is_inexact(x)} or found
        tensors = {name: _flat(x) for name, x in real.items() if x.numel()}
    except Exception as error:
        reason = str(error).strip().partition("\n")[0].partition(". ")[0] or "it is damaged"
        raise ValueError(f"{path}: cannot read tensors from it: {reason}") from None
    if not tensors:
        raise ValueError(f"{path}: it holds no values")
    for name, x in tensors.items():
        if not all(end.isfinite() for end in x.aminmax()):
            raise ValueError(f"{path}: {name or 'it'} holds inf or NaN, so it has no error")
    return tensors, [name for name in found if name not in real]


def _reader(path: str, head: bytes) -> Callable[[str], Any]:
    """By content, since names such as .bin and .ckpt say nothing."""
    if head.startswith(b"\x93NUMPY"):
        return lambda path: np.load(path, mmap_mode="r", allow_pickle=False)
    if head.startswith(b"PK\x03\x04"):
        with ZipFile(path) as archive:
            arrays = all(name.endswith(".npy") for name in archive.namelist())
        return _read_npz if arrays else _read_torch
    if head[4:] == b"\0\0\0\0{":
        return _read_safetensors
    if head.startswith(pickle.PROTO):
        return _read_torch
    raise ValueError("it is not a .pt, .npy, .npz or .safetensors file" if head else "it is empty")


def _read_npz(path: str) -> Any:
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _read_torch(path: str) -> Any:
    if torch.__version__ < "2.6":
        raise ValueError("torch before 2.6 cannot load a .pt safely; save as .npy or .safetensors")
    try:
        with open(path, "rb") as file:
            return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            "it is damaged or holds Python objects, which could run code; save a dict of tensors"
        ) from None


def _read_safetensors(path: str) -> dict[str, torch.Tensor]:
    """The format is the length of a JSON header, the header, and the raw values."""
    size, tensors = os.path.getsize(path), {}
    with open(path, "rb") as file:
        start = 8 + int.from_bytes(file.read(8), "little")
        if start > size:
            raise ValueError("it is cut short")
        header = json.loads(file.read(start - 8))
        header.pop("__metadata__", None)
        for name, entry in header.items():
            begin, end = entry["data_offsets"]
            if not 0 <= begin <= end <= size - start:
                raise ValueError("it is cut short")
            if entry["dtype"] not in _SAFETENSORS_DTYPES:
                raise ValueError(f"{name} has the unknown dtype {entry['dtype']}")
            if begin < end:
                file.seek(start + begin)
                dtype = getattr(torch, _SAFETENSORS_DTYPES[entry["dtype"]])
                values = torch.frombuffer(bytearray(file.read(end - begin)), dtype=dtype)
                tensors[name] = values.view(entry["shape"])
    return tensors


def _leaves(content: Any, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(content, torch.Tensor):
        yield name, content
    elif isinstance(content, np.ndarray) and content.dtype.kind in "biufc":
        native = content.dtype.newbyteorder("=")
        widest = {"g": np.float64, "G": np.complex128}.get(content.dtype.char, native)
        yield name, torch.from_numpy(np.array(content, widest, order="C"))
    elif isinstance(content, Mapping | list | tuple):
        for key, item in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _leaves(item, f"{name}/{key}" if name else str(key))


def _is_inexact(x: torch.Tensor) -> bool:
    return x.is_floating_point() or x.is_complex() or x.is_quantized


def _flat(x: torch.Tensor) -> torch.Tensor:
    if x.is_meta:
        raise ValueError("its tensors are on the meta device, and have no values")
    x = x.detach().dequantize() if x.is_quantized else x.detach().to_dense()
    x = x.resolve_conj().resolve_neg()
    if x.is_complex():
        x = torch.view_as_real(x)
    if x.dtype not in DTYPES:
        x = x.float()
    return x.contiguous().view(-1)
