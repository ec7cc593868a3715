"""One of three replicas is killed during an exchange and started again, over and over."""

import gc
import itertools
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch

from ecasq_comm.exchange import Reducer
from tests.hooks.regression import loss, network, weights
from tests.hooks.replicas import Cluster, manager_of, open_sockets
from tests.hooks.workload import needs

pytestmark = needs("torchft")

KILLS = int(os.environ.get("ECASQ_KILLS", "2"))  # `make torchft-faults` sets 20


def _replica(lighthouse, name, method, folder, life=None):
    """Trains until the step in the file "last". The victim has a `life`, and dies in all but one.

    Returns the weights, the steps that failed, and its threads and sockets in each full quorum.
    """
    model = network(seed=sum(name.encode()))
    inner = torch.optim.SGD(model.parameters(), lr=0.01)
    last, mean = folder / "last", Reducer.mean
    together, failures, held = 0, 0, {}

    def mean_or_die(reducer, *args, **kwargs):
        future = mean(reducer, *args, **kwargs)
        if life is not None and life < KILLS and together >= 2:
            time.sleep(life % 4 * 0.0005)  # so that it dies at several stages of the exchange
            os.kill(os.getpid(), signal.SIGKILL)
        return future

    with (
        manager_of(lighthouse, name, [model], use_async_quorum=method == "ddp") as manager,
        mock.patch.object(Reducer, "mean", mean_or_die),
    ):
        import torchft.local_sgd

        from ecasq_comm.hooks.torchft import register

        register(manager, bits=4)
        wrapped, optimizer = model, inner
        if method == "ddp":
            wrapped = torchft.DistributedDataParallel(manager, model, bucket_cap_mb=0.05)
            optimizer = torchft.Optimizer(manager, inner)
        else:
            outer = torch.optim.SGD(model.parameters(), 0.7, 0.5, nesterov=True)
            torchft.local_sgd.DiLoCo(manager, [model], inner, outer, 1).__enter__()
        gc.disable()  # what is given back only when the collector happens to run is left behind
        for step in itertools.count():
            before = manager.current_step()
            if last.exists() and before >= int(last.read_text()):
                break
            optimizer.zero_grad()
            loss(wrapped, step, sum(name.encode())).backward()
            optimizer.step()
            if manager.errored():
                failures += 1
            elif manager.num_participants() < 3:
                time.sleep(0.05)  # leave the cores to the replica that is starting
            else:
                together += 1
                held[manager._quorum_id] = len(os.listdir("/proc/self/task")), len(open_sockets())
                if life == KILLS and together == 2:
                    (folder / "draft").write_text(str(manager.current_step() + 3))
                    (folder / "draft").rename(last)
    return weights(model), failures, list(held.values()), loss(model, 0, 0, rows=512).item()


@pytest.mark.timeout(100 + 30 * KILLS)
@pytest.mark.parametrize("method", ["diloco", "ddp"])
def test_the_others_go_on_and_it_heals(method, tmp_path):
    cluster = Cluster(3)
    with ThreadPoolExecutor(2) as threads:
        try:
            lighthouse = cluster.lighthouse(min_replicas=2)
            cluster.warm_up(3)
            *lasting, victim = cluster.pools
            jobs = [
                threads.submit(
                    pool.run, _replica, lighthouse, name, method, tmp_path, limit=90 + 30 * KILLS
                )
                for pool, name in zip(lasting, ("m", "n"), strict=True)
            ]
            for life in range(KILLS + 1):
                # Ranks go by name, so the others' ranks change too.
                arguments = (lighthouse, "za"[life % 2], method, tmp_path, life)
                [healed] = victim.run(_replica, *arguments, dying=[0] if life < KILLS else [])
                assert (healed is None) == (life < KILLS)
                if healed is None:
                    victim.close()
            survivors = [job.result()[0] for job in jobs]
        finally:
            cluster.close()
    for final, failures, held, final_loss in survivors:
        print(f"{failures} failed steps; threads and sockets in each full quorum: {held}")
        assert torch.equal(final, healed[0])
        assert final_loss < loss(network(seed=ord("m")), 0, 0, rows=512)
        assert KILLS / 2 <= failures <= 2 * KILLS
        assert len(held) > KILLS
        # From the first restart on: before it, another replica may have hosted the quorum's store.
        assert all(now <= then for now, then in zip(held[-1], held[-KILLS], strict=True))
