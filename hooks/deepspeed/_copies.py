"""Which parameters of an engine have copies in other data-parallel groups."""

from typing import Any

from .._copies import is_marked_shard, tied_name


def copy_names(engine: Any) -> dict[int, str]:
    """For the `id` of each such parameter, a name that is the same in all of those groups."""
    from deepspeed.utils.bwc import bwc_tensor_model_parallel_world_size

    model = engine.module
    ulysses = hasattr(engine.mpu, "initialize_sequence_parallel")
    split = engine.autotp_size() > 1 or (
        not ulysses and bwc_tensor_model_parallel_world_size(engine.mpu) > 1
    )
    names = {}
    for name, parameter in model.named_parameters():
        if tied := tied_name(parameter):
            names[id(parameter)] = tied
        elif split and not is_marked_shard(parameter):
            names[id(parameter)] = name
    if engine.pipeline_parallelism:
        for key, tie in model.tied_comms.items():
            if len(tie["ranks"]) > 1:
                tied_weights = tie["module"].named_parameters(f"tied/{key}")
                names |= {id(parameter): name for name, parameter in tied_weights}
    return names
