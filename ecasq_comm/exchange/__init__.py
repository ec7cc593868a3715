"""Compressed means and gathers over a process group. Knows nothing of DDP or any other framework.

A `Reducer` turns a call into a plan (plans.py, gather.py): slices of the tensor, each with a chain
of hops. A hop (hops.py) packs parcels, makes one collective and unpacks what came. A pipeline
overlaps the hops of several slices, and a runner decides on which thread or stream it works.
"""

from .call import Encoding
from .gather import Piece
from .reducer import Reducer
from .stats import Stats

__all__ = ["Encoding", "Piece", "Reducer", "Stats"]
