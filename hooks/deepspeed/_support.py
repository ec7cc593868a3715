"""Refuses the DeepSpeed versions, settings and models that the compressor cannot serve."""

import inspect
import re
import warnings
from typing import Any

from torch import nn

OLDEST = (0, 17, 2)
NEWEST = (0, 20)  # the newest that was tested

_ENGINE = "runtime.engine.DeepSpeedEngine."
_ZERO12 = "runtime.zero.stage_1_and_2.DeepSpeedZeroOptimizer."
_ZERO3 = "runtime.zero.stage3.DeepSpeedZeroOptimizer_Stage3."
_PRIVATE = _ZERO3 + "_DeepSpeedZeroOptimizer_Stage3__"

# The private functions that we replace or wrap, each with the arguments that we know. A wrapper
# hands on whatever follows them, where the list ends in "...".
_SEAMS = {
    _ENGINE + "allreduce_bucket": "self bucket dp_group dp_world_size",
    _ENGINE + "_take_model_step": "self lr_kwargs ...",
    _ZERO12 + "allreduce_bucket": (
        "self bucket communication_data_type rank log divide process_group"
    ),
    _ZERO12 + "allreduce_and_copy_with_multiple_ranks": (
        "self small_bucket communication_data_type log divide process_group bucket_ranks ..."
    ),
    _ZERO12 + "gradient_reduction_w_predivide": "self tensor communication_data_type",
    _PRIVATE + "avg_scatter_grads": "self params_to_reduce ...",
    _PRIVATE + "avg_scatter_contiguous_grads": "self buffer_to_reduce communication_data_type",
    "runtime.zero.stage3.reduce_scatter_coalesced": "tensors group",
}


def unsupported(what: str) -> RuntimeError:
    """The error for `what`, with the versions in play."""
    return RuntimeError(
        f"ecasq does not support {what}. {_versions()} To train uncompressed, remove the "
        '"ecasq" entry, or the call of register.'
    )


def _versions() -> str:
    import deepspeed

    oldest, newest = (".".join(map(str, release)) for release in (OLDEST, NEWEST))
    return (
        f"It was tested from DeepSpeed {oldest} to DeepSpeed {newest}, and this is "
        f"{deepspeed.__version__}."
    )


def check_settings(settings: Any) -> None:
    """Check DeepSpeed itself, and a `DeepSpeedConfig`."""
    import deepspeed
    import deepspeed.runtime.zero.stage3

    if (0,) < _release() < OLDEST:
        raise unsupported("this version of DeepSpeed")
    for path, arguments in _SEAMS.items():
        seam = deepspeed
        for name in path.split("."):
            seam = getattr(seam, name, None)
        if not inspect.isfunction(seam) or not _takes(seam, arguments.split()):
            raise unsupported(f"a DeepSpeed in which deepspeed.{path} has moved or changed")

    zero = settings.zero_config
    stage3 = zero.stage == 3
    bypasses = {
        "compile.deepcompile": settings.compile_config.deepcompile,
        "zero_optimization.zero_quantized_gradients": stage3 and zero.zero_quantized_gradients,
        "zero_optimization.zenflow": getattr(zero, "zenflow", None) is not None,
        "zero_optimization.mics_shard_size": stage3 and getattr(zero, "mics_shard_size", 0) > 0,
    }
    for name, is_set in bypasses.items():
        if is_set:
            raise unsupported(f'"{name}", which reduces gradients past the compressor')


def warn_if_untested() -> None:
    if not (0,) < _release()[:2] <= NEWEST:
        warnings.warn(
            f"ecasq has not been tested with this DeepSpeed. {_versions()} The methods that it "
            "replaces still take the same arguments, so it goes ahead: check a short run against "
            "an uncompressed one.",
            RuntimeWarning,
            stacklevel=2,
        )


def _release() -> tuple[int, ...]:
    """Empty for a DeepSpeed that was never built, and does not know its version."""
    import deepspeed

    numbers = tuple(map(int, re.findall(r"\d+", deepspeed.__version__)[:3]))
    return numbers if any(numbers) else ()


def _takes(function: Any, known: list[str]) -> bool:
    found = list(inspect.signature(function).parameters)
    if found == ["args", "kwargs"]:  # DeepSpeed's profiling decorator, or someone's wrapper
        inner = inspect.getclosurevars(function).nonlocals.get("func")
        return not inspect.isfunction(inner) or _takes(inner, known)
    return found[: len(known) - 1] == known[:-1] if known[-1] == "..." else found == known


def check_model(engine: Any) -> None:
    """Check the model of a built engine."""
    # With "sparse_gradients", older releases send even the dense gradient of an embedding so.
    listed = (
        () if engine.zero_optimization() else vars(engine).get("sparse_tensor_module_names", ())
    )
    for name, module in engine.module.named_modules():
        learns = isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.weight.requires_grad
        if learns and (module.sparse or f"{name}.weight" in listed):
            raise unsupported(f"the sparse gradients of {name!r}, which bypass the compressor")
