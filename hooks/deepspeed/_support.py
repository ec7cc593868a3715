"""Refuses the DeepSpeed versions, settings and models that the compressor cannot serve."""

import inspect
from typing import Any

from torch import nn

RELEASES = ("0.20",)

_ENGINE = "runtime.engine.DeepSpeedEngine."
_ZERO12 = "runtime.zero.stage_1_and_2.DeepSpeedZeroOptimizer."
_ZERO3 = "runtime.zero.stage3.DeepSpeedZeroOptimizer_Stage3."
_PRIVATE = _ZERO3 + "_DeepSpeedZeroOptimizer_Stage3__"

# The private functions that we replace, wrap or cut off, each with the arguments that we know.
_SEAMS = {
    _ENGINE + "allreduce_bucket": "self bucket dp_group dp_world_size",
    _ENGINE + "_take_model_step": "self lr_kwargs",
    _ZERO12 + "allreduce_bucket": (
        "self bucket communication_data_type rank log divide process_group"
    ),
    _ZERO12 + "allreduce_and_copy_with_multiple_ranks": (
        "self small_bucket communication_data_type log divide process_group bucket_ranks "
        "output_bucket"
    ),
    _ZERO12 + "gradient_reduction_w_predivide": "self tensor communication_data_type",
    _PRIVATE + "avg_scatter_grads": "self params_to_reduce communication_data_type",
    _PRIVATE + "avg_scatter_contiguous_grads": "self buffer_to_reduce communication_data_type",
    "runtime.zero.stage3.reduce_scatter_coalesced": "tensors group",
}


def unsupported(what: str) -> RuntimeError:
    """The error for `what`, with the versions in play."""
    import deepspeed

    supported = ", ".join(f"{release}.x" for release in RELEASES)
    return RuntimeError(
        f"ecasq does not support {what}. Supported versions: DeepSpeed {supported}; this is "
        f'{deepspeed.__version__}. To train uncompressed, remove the "ecasq" entry.'
    )


def check_settings(settings: Any) -> None:
    """Check DeepSpeed itself, and a `DeepSpeedConfig`."""
    import deepspeed
    import deepspeed.runtime.zero.stage3

    if ".".join(deepspeed.__version__.split(".")[:2]) not in RELEASES:
        raise unsupported("this version of DeepSpeed")
    for path, arguments in _SEAMS.items():
        seam = deepspeed
        for name in path.split("."):
            seam = getattr(seam, name, None)
        # DeepSpeed's profiling decorator hides the arguments of what it wraps.
        known = (arguments, "args kwargs")
        if not callable(seam) or " ".join(inspect.signature(seam).parameters) not in known:
            raise unsupported(f"a DeepSpeed in which deepspeed.{path} has moved or changed")

    zero = settings.zero_config
    bypasses = {
        "compile.deepcompile": settings.compile_config.deepcompile,
        "zero_optimization.zero_quantized_gradients": zero.zero_quantized_gradients,
        "zero_optimization.zenflow": zero.zenflow is not None,
    }
    for name, is_set in bypasses.items():
        if is_set:
            raise unsupported(f'"{name}", which reduces gradients past the compressor')


def check_model(engine: Any) -> None:
    """Check the model of a built engine, and how it is split over the ranks."""
    from deepspeed.runtime.pipe.module import TiedLayerSpec
    from deepspeed.utils.bwc import bwc_tensor_model_parallel_world_size

    model = engine.module
    for name, module in model.named_modules():
        embeds = isinstance(module, nn.Embedding | nn.EmbeddingBag)
        if embeds and module.sparse and module.weight.requires_grad:
            raise unsupported(f"the sparse gradients of {name!r}, which bypass the compressor")

    # Copies of a weight in different data-parallel groups stay equal only while those groups
    # reach the same mean. Each rounds in its own way, so the copies would drift apart.
    ulysses = hasattr(engine.mpu, "initialize_sequence_parallel")
    if engine.autotp_size() > 1 or (
        not ulysses and bwc_tensor_model_parallel_world_size(engine.mpu) > 1
    ):
        raise unsupported("tensor parallelism, whose replicated weights would drift apart")
    if engine.pipeline_parallelism:
        stages: dict[str, int] = {}
        for index, layer in enumerate(model._layer_specs):
            stage = model.stage_owner(index)
            if isinstance(layer, TiedLayerSpec) and stages.setdefault(layer.key, stage) != stage:
                raise unsupported(f"the weights {layer.key!r}, tied across pipeline stages")
