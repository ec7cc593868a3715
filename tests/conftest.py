import pytest
import torch

from tests.ranks import Pool


@pytest.fixture(scope="module", params=["gloo", "nccl"] if torch.cuda.is_available() else ["gloo"])
def ranks(request):
    """`ranks(n)` is this module's pool of n ranks: on gloo, and on NCCL where there are GPUs.

    The module's `PRELOAD` names what is slow for its ranks to import.
    """
    pools, preload = {}, getattr(request.module, "PRELOAD", ())

    def pool(size):
        if request.param == "nccl" and torch.cuda.device_count() < size:
            pytest.skip(f"needs {size} GPUs")
        return pools.setdefault(size, Pool(size, backend=request.param, preload=preload))

    yield pool
    for started in pools.values():
        started.close()
