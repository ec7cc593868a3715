from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Bytes = NDArray[np.uint8]
_Settings = Sequence[tuple[int, int]]
_Plan = tuple[_Settings, _Settings, int, int, int]
_Keys = tuple[int, int, int, int, bool]
_Sum = tuple[float, bool, bool]
_Written = tuple[int, float, float, int]

def instruction_sets() -> list[str]: ...

class View:
    def __init__(
        self,
        data: object,  # bytes, as a DLPack capsule or an array
        dtype: int,
        starts: NDArray[np.int64],
        lengths: NDArray[np.int32],
        /,
    ) -> None: ...

class BucketQuantizer:
    def __init__(
        self,
        coders: Coders,
        x: View,
        policy: tuple[bool, int, int, float, bool, bool],
        key: int,
        threads: int,
        /,
    ) -> None: ...
    def classes(
        self,
    ) -> tuple[list[int], list[int], list[int], list[int], list[float], list[float], bool]: ...
    def price(self, settings: _Settings, /) -> tuple[list[float], list[int], list[bool]]: ...
    def census(
        self, members: NDArray[np.int32], lengths: NDArray[np.int32], /
    ) -> tuple[list[int], list[int]]: ...

class Coders:
    def __init__(self, instruction_set: str, /) -> None: ...
    def write_rans(
        self,
        quantizer: BucketQuantizer,
        part: View,
        members: NDArray[np.int32],
        plan: _Plan,
        chunk_blocks: int,
        keys: _Keys,
        frame: _Bytes,
        threads: int,
        /,
    ) -> _Written: ...
    def write_rice(
        self,
        quantizer: BucketQuantizer,
        part: View,
        plan: _Plan,
        keys: _Keys,
        frame: _Bytes,
        keep: bool,
        threads: int,
        /,
    ) -> _Written: ...
    def add_rans(self, frame: _Bytes, total: View, how: _Sum, threads: int, /) -> None: ...
    def add_rice(
        self, frames: _Bytes, out: View, how: _Sum, kept: int, threads: int, /
    ) -> None: ...
    def downcast(
        self, sums: View, key: int, saturate: bool, out: View, threads: int, /
    ) -> None: ...
    def checksum(self, data: _Bytes, /) -> int: ...
