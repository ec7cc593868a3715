from dataclasses import replace

import pytest

from ecasq_comm.solver import _solver, kernels, lagrangian, plain, pricing


@pytest.fixture(params=[_solver, plain], ids=["native", "plain"])
def each_kernel(request, monkeypatch):
    monkeypatch.setattr(kernels, "active", request.param)


@pytest.fixture(params=["priced", "pruned", "layered"])
def each_cap(request, monkeypatch):
    """A price on levels nearly always meets the cap, so also run with that shortcut off.

    "pruned" keeps the price and the quantizer found as a bound for the layered program.
    """
    if request.param == "pruned":
        fit = pricing.fit
        monkeypatch.setattr(pricing, "fit", lambda *args: replace(fit(*args), proven=False))
    if request.param == "layered":
        monkeypatch.setattr(pricing, "_MAX_PASSES", 0)


@pytest.fixture(params=["cached", "streamed"])
def each_form(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(lagrangian, "_MAX_CACHED", 0)
