"""Ties a reducer to the life of a DeepSpeed engine: its construction, steps and checkpoints.

Only the constructor is patched on a class. All else is overridden on the one engine, and on its
optimizer, so an engine without the entry runs none of this.
"""

import functools
import inspect
import warnings
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from ecasq_comm.config import SECTION, Config
from ecasq_comm.exchange import Reducer

from .._common import announce, instances, refuse_weight_bits
from .._watch import Watch
from ..weights import attach_deepspeed
from . import _support
from ._seams import Seams

_ADVICE = "Has enable_backward_allreduce been turned off, as the 1-bit optimizers do?"


def install() -> None:
    """Make every later DeepSpeed engine obey the "ecasq" entry of its config.

    Such an engine gets the attribute `ecasq`, whose `stats()` tell what was sent. An engine
    without the entry is left as it is. Calling this again does nothing.
    """
    try:
        from deepspeed.runtime.engine import DeepSpeedEngine
    except ModuleNotFoundError as error:
        if error.name != "deepspeed":
            raise
        raise ModuleNotFoundError(
            'DeepSpeed is not installed; it comes with the extra "deepspeed" of ecasq-comm',
            name="deepspeed",
        ) from None

    stock = DeepSpeedEngine.__init__
    if hasattr(stock, "ecasq_installed"):
        return
    if any(_has_idle_entry(engine) for engine in instances(DeepSpeedEngine)):
        warnings.warn(
            f'ecasq: an engine with the "{SECTION}" entry was built before install(), and trains '
            "uncompressed. Call install() before deepspeed.initialize.",
            RuntimeWarning,
            stacklevel=2,
        )

    @functools.wraps(stock)
    def construct(engine: Any, *args: Any, **kwargs: Any) -> None:
        given = inspect.signature(stock).bind(engine, *args, **kwargs).arguments
        settings = given.get("config_class")
        config = _entry(getattr(settings, "_param_dict", given.get("config")))
        if config is not None:
            # Now, because building the engine can take minutes, or fail less clearly.
            _support.check_settings(settings)
            _check_options(config, settings)
        stock(engine, *args, **kwargs)
        if config is not None:
            attach(engine, Reducer(config))

    construct.ecasq_installed = True  # type: ignore[attr-defined]
    DeepSpeedEngine.__init__ = construct


def _has_idle_entry(engine: Any) -> bool:
    document = getattr(vars(engine).get("_config"), "_param_dict", ())
    return SECTION in document and "ecasq" not in vars(engine)


def _check_options(config: Config, settings: Any) -> None:
    if settings.zero_config.stage == 0:
        refuse_weight_bits(config, "ZeRO stage 0")


def _entry(document: Any) -> Config | None:
    """The options in a DeepSpeed config, if it has any."""
    if not isinstance(document, Mapping):
        return None
    if SECTION in document:
        return Config.from_options(document[SECTION], f'"{SECTION}" in the DeepSpeed config')
    for key in document:
        if get_close_matches(str(key).lower(), [SECTION, "ecasq_comm"], cutoff=0.8):
            warnings.warn(
                f'the DeepSpeed config has "{key}" but no "{SECTION}": nothing is compressed',
                stacklevel=2,
            )
    return None


def attach(engine: Any, reducer: Reducer) -> None:
    """Send the gradients of a built engine through `reducer`."""
    if "ecasq" in vars(engine):
        raise ValueError("the gradients of this engine are already compressed")
    _support.check_settings(engine._config)
    _check_options(reducer.config, engine._config)
    _support.check_model(engine)
    _support.warn_if_untested()
    watch = Watch(_ADVICE)
    seams = Seams(engine, reducer, watch)
    take_step, save, load = engine._take_model_step, engine.save_checkpoint, engine.load_checkpoint

    @functools.wraps(take_step)
    def take_model_step(*args: Any, **kwargs: Any) -> None:
        if not seams.reached:
            raise _support.unsupported("an optimizer step whose gradients bypassed the compressor")
        # ZeRO's optimizer holds flat partitions, so the engine is watched as a whole.
        if watch.step([id(engine)]) - watch.reported:
            watch.reported.add(id(engine))
            watch.warn("the gradients of DeepSpeed's latest steps")
        take_step(*args, **kwargs)
        reducer.step()

    @functools.wraps(save)
    def save_checkpoint(*args: Any, **kwargs: Any) -> Any:
        call = inspect.signature(save).bind(*args, **kwargs)
        theirs = call.arguments.get("client_state") or {}
        call.arguments["client_state"] = {**theirs, SECTION: reducer.state_dict()}
        return save(*call.args, **call.kwargs)

    @functools.wraps(load)
    def load_checkpoint(*args: Any, **kwargs: Any) -> Any:
        path, client_state = load(*args, **kwargs)
        saved = client_state.pop(SECTION, None) if client_state else None
        given = inspect.signature(load).bind(*args, **kwargs).arguments
        if saved is not None and not given.get("load_module_only"):
            reducer.load_state_dict(saved)
        return path, client_state

    engine._take_model_step = take_model_step
    engine.save_checkpoint = save_checkpoint
    engine.load_checkpoint = load_checkpoint
    engine.ecasq = reducer
    if reducer.config.weight_bits is not None:
        attach_deepspeed(engine, reducer)  # last, since it wraps the methods above
    stage = int(engine.zero_optimization_stage())
    announce(reducer.config, f"DeepSpeed ZeRO stage {stage}", weights=True)
