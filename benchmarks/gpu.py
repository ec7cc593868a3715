"""The speed of the kernels beside a device copy, and of the hook beside the fp16 hook.

Run it under torchrun with a rank for each GPU. With one rank, only the kernels are timed. With
TRITON_INTERPRET=1 and `--device cpu` it walks the same way, but its figures mean nothing.
"""

import argparse
import json
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks
from torch.nn.parallel import DistributedDataParallel

from ecasq_comm import backends
from ecasq_comm.codec import Codec, LambdaCache, Layout, RandomKey
from ecasq_comm.hooks import ECASQState, ecasq_hook

RESULTS = Path(__file__).resolve().parent.parent / "results"
Call = Callable[[], object]


class Bench:
    def __init__(self, device: torch.device, numel: int, repeats: int) -> None:
        self.device, self.repeats = device, repeats
        # Sixteen parameters whose scales span eight octaves, as those of real buckets do.
        scales = 2.0 ** -(torch.arange(numel) * 16 // numel / 2)
        self.x = (torch.randn(numel) * scales).to(device)

    def seconds(self, call: Call) -> float:
        """The median from an idle device to an idle device, so launches count as they would."""
        wait, times = torch.get_device_module(self.device).synchronize, []
        for _ in range(1 + self.repeats):
            wait()
            start = time.perf_counter()
            call()
            wait()
            times.append(time.perf_counter() - start)
        return statistics.median(times[1:])  # the first compiles, and fills the cached λ

    def codec(self, bits: float) -> dict[str, Call]:
        codec, layout = Codec(bits, "triton"), Layout.of([len(self.x)], self.device)
        frames = self.x.new_empty(1, codec.frame_size(layout), dtype=torch.uint8)
        cache, out = LambdaCache.new(self.device), torch.empty_like(self.x)
        return {
            f"encode, {bits:g} bits": lambda: codec.encode(
                self.x, layout, RandomKey(0, 0), cache, frames[0]
            ),
            f"decode, {bits:g} bits": lambda: codec.decode(frames, layout, out),
        }

    def by_kernel(self, calls: list[Call]) -> dict[str, float]:
        """Seconds on the GPU for each kernel of one pass through `calls`."""
        from ecasq_comm.backends.triton.launch import Kernel

        launch, events = Kernel.__call__, defaultdict(list)

        def timed(kernel: Kernel, *arguments: object) -> None:
            start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
            start.record()
            launch(kernel, *arguments)
            end.record()
            events[kernel.function.__name__].append((start, end))

        with mock.patch.object(Kernel, "__call__", timed):
            torch.cuda._sleep(50_000_000)  # cycles, in which the host gets ahead of the GPU
            for call in calls:
                call()
        torch.cuda.synchronize()
        return {
            name: sum(a.elapsed_time(b) for a, b in each) / 1e3 for name, each in events.items()
        }

    def step(self, state: object, hook: Callable) -> Call:
        """Forward and backward through a model whose one gradient is `x`."""
        model = DistributedDataParallel(torch.nn.Linear(len(self.x), 1, False, self.device))
        model.register_comm_hook(state, hook)

        def run() -> None:
            model.zero_grad()
            model(self.x).backward()

        run()  # DDP rebuilds its buckets after this one
        return run


def measure(bench: Bench, budgets: list[float]) -> dict[str, float]:
    copy = torch.empty_like(bench.x)
    seconds = {"device copy": bench.seconds(lambda: copy.copy_(bench.x))}
    for bits in budgets:
        calls = bench.codec(bits)
        seconds |= {name: bench.seconds(call) for name, call in calls.items()}
        if bench.device.type == "cuda":
            kernels = bench.by_kernel(list(calls.values()))
            seconds |= {f"  kernel {name}, {bits:g} bits": each for name, each in kernels.items()}
    if dist.get_world_size() > 1:
        hooks = {
            "step, fp32 all-reduce": (None, default_hooks.allreduce_hook),
            "step, fp16 hook": (None, default_hooks.fp16_compress_hook),
        }
        for bits in budgets:
            state = ECASQState(bits=bits, backend="triton")
            hooks[f"step, ECASQ hook, {bits:g} bits"] = (state, ecasq_hook)
        seconds |= {name: bench.seconds(bench.step(*hook)) for name, hook in hooks.items()}
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--values", type=int, default=25 * 2**20 // 4, help="fp32 values a bucket")
    parser.add_argument("--bits", type=float, nargs="+", default=[2.0, 4.0])
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--check", action="store_true", help="only say whether it can run")
    parser.add_argument("--output", type=Path, default=RESULTS / "gpu.json")
    options = parser.parse_args()
    device = torch.device("cpu")
    if options.device == "cuda":
        if not torch.cuda.is_available():
            parser.exit(1, f"torch {torch.__version__} finds no GPU; see docs/gpu.md\n")
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    try:
        description = str(backends.load("triton", device))
    except backends.Unavailable as reason:
        parser.exit(1, f"{reason}\n")
    if options.check:
        print(description)
        return

    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    bench = Bench(device, options.values, options.repeats)
    seconds = measure(bench, options.bits)
    if dist.get_rank() == 0:
        title = f"{description}, {dist.get_world_size()} ranks, {options.values:,} fp32 values"
        print(f"{title}\n\n{'':32}{'ms':>10}{'GB/s':>10}{'copies':>10}")
        for name, each in seconds.items():
            speed, copies = bench.x.nbytes / each / 1e9, each / seconds["device copy"]
            print(f"{name:32}{each * 1e3:10.3f}{speed:10.3g}{copies:10.1f}")
        options.output.parent.mkdir(exist_ok=True)
        options.output.write_text(json.dumps({"setup": title, "seconds": seconds}, indent=1))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
