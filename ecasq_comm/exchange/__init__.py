"""Compressed means and gathers over a process group. Knows nothing of DDP or any other framework.

Start at exchanges.py, where each exchange is one function. The rest serves it:

    reducer.py                  the way in: checks a call, and finds its plan
    plans.py, gather.py         cut a tensor into slices, and give each an exchange and its payloads
    payload.py, plain.py        values to bytes and back, through the codec or as they are
    subgroup.py                 the collectives, over a transport from gloo.py or nccl.py
    worker.py, stream.py        run the slices so that they overlap: on a thread, or on GPU streams
"""

from .alone import round_trip
from .call import Encoding
from .gather import Piece
from .reducer import Reducer
from .stats import Stats

__all__ = ["Encoding", "Piece", "Reducer", "Stats", "round_trip"]
