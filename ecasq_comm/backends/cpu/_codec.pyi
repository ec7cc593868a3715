from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

def instruction_sets() -> list[str]: ...
def checksum(instruction_set: str, data: NDArray[np.uint8], /) -> int: ...

class View:
    def __init__(
        self,
        data: object,  # bytes, as a DLPack capsule or an array
        dtype: int,
        starts: NDArray[np.int64],
        lengths: NDArray[np.int32],
        /,
    ) -> None: ...

class Encoder:
    def __init__(self, instruction_set: str, /) -> None: ...
    def survey(
        self, x: View, lanes: int, max_classes: int, refine: bool, key: int, threads: int, /
    ) -> tuple[list[int], list[int], list[int], list[int], list[float], bool]: ...
    def price(self, rungs: Sequence[int], /) -> tuple[list[int], list[int]]: ...
    def write(
        self,
        coarse: Sequence[int],
        fine: Sequence[int],
        weight: int,
        chunk_blocks: int,
        noise: tuple[int, int, bool],
        keep: float,
        frame: NDArray[np.uint8],
        threads: int,
        /,
    ) -> tuple[int, float, float, bool]: ...

class Decoder:
    def __init__(self, instruction_set: str, /) -> None: ...
    def add(
        self, frame: NDArray[np.uint8], total: View, weight: float, first: bool, threads: int, /
    ) -> None: ...
    def narrow(
        self, sums: View, noise: tuple[int, int, bool], out: View, threads: int, /
    ) -> None: ...
