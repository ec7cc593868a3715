"""Picks the form that suits a DeepSpeed engine, and refuses the settings that neither serves."""

from typing import Any

from ecasq_comm.exchange import Reducer

from ._export import Exporter
from ._patch import wrap
from ._zero3 import Zero3Weights
from ._zero12 import Zero12Weights


def attach_deepspeed(engine: Any, reducer: Reducer) -> None:
    """Send the weights of a built engine through `reducer`.

    Call it after the engine's steps and checkpoints have been tied to the reducer.
    """
    weights: Zero3Weights | Zero12Weights
    if engine.zero_optimization_partition_weights():
        _check_stage_3(engine._config.zero_config)
        weights = Zero3Weights(engine, reducer)
    elif hasattr(engine.optimizer, "real_dp_process_group"):
        weights = Zero12Weights(engine, reducer)
    else:
        raise ValueError(
            "'weight_bits' compresses the weights that ZeRO gathers, but this engine gathers none: "
            "use ZeRO stage 1, 2 or 3 with an optimizer, or remove the option"
        )
    exporter = Exporter(engine.module, weights, engine.optimizer.dp_process_group)

    def destroy(stock: Any) -> None:  # the model may outlive its engine
        exporter.remove()
        weights.remove()
        stock()

    wrap(engine, "destroy", destroy)


def _check_stage_3(zero: Any) -> None:
    other_ways = {
        "zero_quantized_weights": zero.zero_quantized_weights,
        "stage3_use_all_reduce_for_fetch_params": zero.use_all_reduce_for_fetch_params,
        "mics_shard_size": getattr(zero, "mics_shard_size", 0) > 0,
    }
    for name, is_set in other_ways.items():
        if is_set:
            raise ValueError(
                f"'weight_bits' cannot be used with \"{name}\", which gathers the weights in a way "
                "of its own: remove one of the two"
            )
