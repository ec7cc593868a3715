"""Compression of the weights that sharded training gathers: the option `weight_bits`.

FSDP2 and ZeRO 3 send the weights themselves (_shards.py). ZeRO 1 and 2, where every rank holds all
weights anyway, send their change (_zero12.py). The adapters call these two functions.
"""

from ._deepspeed import attach_deepspeed
from ._fsdp import attach_fsdp2

__all__ = ["attach_deepspeed", "attach_fsdp2"]
