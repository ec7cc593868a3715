"""Compressed means over a process group. Knows nothing of DDP or any other framework.

A `Reducer` turns a call into a plan (plans.py): slices of the tensor, each with a chain of hops.
A hop (hops.py) packs parcels, makes one collective and unpacks what came. A pipeline overlaps the
hops of several slices, and a runner decides on which thread or stream the pipeline works.
"""

from .reducer import Reducer
from .stats import Stats

__all__ = ["Reducer", "Stats"]
