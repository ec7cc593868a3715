"""`ecasq info`: what is installed and usable, and why anything is not."""

import platform
from importlib import metadata

import torch
import torch.distributed as dist

from .. import __version__
from ..backends import describe
from ..backends.interface import Backend
from ..codec import FORMAT_VERSION
from ..codec.selfcheck import verify
from .table import print_table

_OPTIONAL = {
    "triton": "the triton back end",
    "deepspeed": "ecasq run and the DeepSpeed plugin",
    "transformers": "the Trainer callback",
    "accelerate": "the Accelerate adapter",
    "lightning": "the Lightning adapter",
    "matplotlib": "ecasq analyze --plot",
}


def info() -> None:
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    transports = [
        name for name in ("gloo", "nccl") if dist.is_available() and dist.is_backend_available(name)
    ]
    print_table(
        [
            ("ecasq-comm", f"{__version__} (frame format {FORMAT_VERSION})"),
            *((f"back end {name}", status) for name, status in describe(_check).items()),
            ("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"),
            ("torch", f"{torch.__version__} (threads: {torch.get_num_threads()})"),
            ("collectives", ", ".join(transports) or "none: this torch has no torch.distributed"),
            ("GPUs", ", ".join(gpus) or "none that this torch can use"),
            *((name, metadata.version(name)) for name in ("numpy", "pyyaml")),
            *((name, _version(name, use)) for name, use in _OPTIONAL.items()),
        ]
    )


def _check(backend: Backend, device: torch.device) -> None:
    for coder in ("rice", "rans"):
        verify(backend, device, torch.float32, coder)


def _version(package: str, use: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return f"not installed; needed only for {use}"
