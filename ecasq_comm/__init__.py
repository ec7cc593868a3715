"""Gradient compression by Entropy-Constrained Adaptive Stochastic Quantization."""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .codec import compress, decompress
    from .config import load_config
    from .solver import solve, solve_lagrangian

# Python started in a checkout finds this folder before the installed package, which alone has the
# hooks and the compiled modules. So look there too, here and on the way down to each module.
__path__ = extend_path(__path__, __name__)

__all__ = ["compress", "decompress", "load_config", "solve", "solve_lagrangian"]

# Loaded on first use: `ecasq --help` must not wait for torch, nor training for the paper's solvers.
_HOMES = {
    "compress": ".codec",
    "decompress": ".codec",
    "load_config": ".config",
    "solve": ".solver",
    "solve_lagrangian": ".solver",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("ecasq-comm")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
