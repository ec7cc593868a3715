"""What a file in configs/experiments/ says. docs/convergence.md describes its keys."""

# ruff: noqa: RUF009  (`option` makes a dataclass field, and no shared default)

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import yaml

from ecasq_comm._config_file import read_document
from ecasq_comm.config import Config, Options, choice, number, option, optional, switch
from ecasq_comm.hooks.local_sgd._schedule import Schedule

_count = number(1, 10**9, whole=True)
_count_or_zero = number(0, 10**9, whole=True)


def _mapping(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise ValueError("must hold 'key: value' pairs")
    return dict(value or {})


def _seeds(value: Any) -> list[int]:
    return [_count_or_zero(seed) for seed in (value if isinstance(value, list) else [value])]


def _architecture(value: Any) -> dict[str, Any]:
    """Keywords for a model's constructor, whose types only YAML's own rules can tell."""

    def typed(item: Any) -> Any:
        return [*map(typed, item)] if isinstance(item, list) else yaml.safe_load(str(item))

    return {key: typed(item) for key, item in _mapping(value).items()}


@dataclass(frozen=True)
class Recipe(Options):
    """All that the methods of an experiment have in common."""

    task: str = option(choice("gpt", "lstm", "language_model", "mlp", "cnn", "resnet50"))
    steps: int = option(_count)
    batch: int = option(_count)
    learning_rate: float = option(number(0, 100))
    evaluate_every: int = option(_count)
    held_out: int = option(_count)
    data: str | None = option(optional(str), None)
    model: str | None = option(optional(str), None)
    pretrained: bool = option(switch, False)
    architecture: dict[str, Any] = option(_architecture, None)
    context: int = option(_count, 64)
    image_size: int = option(_count, 224)
    noise: float = option(number(0, 100), 0)
    optimizer: str = option(choice("adamw", "sgd"), "adamw")
    weight_decay: float = option(number(0, 1), 0)
    clip: float = option(number(0, 10**6), 0)
    rate_floor: float = option(number(0, 1), 0)
    extra_steps: int = option(_count_or_zero, 0)
    precision: str = option(choice("fp32", "bf16"), "fp32")
    framework: str = option(choice("ddp", "deepspeed"), "ddp")
    zero_stage: int = option(number(0, 3, whole=True), 2)


@dataclass(frozen=True)
class _NoOptions(Options):
    pass


@dataclass(frozen=True)
class _PowerSGD(Options):
    rank: int = option(_count, 4)


@dataclass(frozen=True)
class _QSGD(Options):
    bits: str = option(lambda bits: choice("2", "4", "8")(str(bits)), "4")


_KINDS: dict[str, type[Options]] = {
    "uncompressed": _NoOptions,
    "fp16": _NoOptions,
    "bf16": _NoOptions,
    "powersgd": _PowerSGD,
    "qsgd": _QSGD,
    "ecasq": Config,
}


@dataclass(frozen=True)
class Method:
    name: str
    kind: str
    options: dict[str, Any]
    # The averager's options. None is an exchange at every step.
    local: dict[str, Any] | None = None

    @property
    def slug(self) -> str:
        return re.sub(r"\W+", "-", self.name.lower()).strip("-")


def _methods(value: Any) -> list[Method]:
    methods = []
    for name, entry in _mapping(value).items():
        options = _mapping(entry)
        kind = choice(*_KINDS)(options.pop("kind", None))
        local = options.pop("local", None)
        local = None if local is None else _mapping(local)
        methods.append(Method(name, kind, asdict(_KINDS[kind].from_options(options, name)), local))
    if len({method.slug for method in methods}) < max(1, len(methods)):
        raise ValueError("must list methods whose names differ in letters or digits")
    return methods


@dataclass(frozen=True)
class Experiment(Options):
    """A recipe to run with each method and seed. The first method is the baseline."""

    recipe: Recipe = option(Recipe.from_options)
    methods: list[Method] = option(_methods)
    seeds: list[int] = option(_seeds, 0)
    local: dict[str, Any] = option(_mapping, None)  # what the methods' own `local` leaves open
    checkpoint_every: int | None = option(optional(_count), None)
    loader_workers: int = option(_count_or_zero, 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        for index, method in enumerate(self.methods):
            if method.local is not None:
                self.methods[index] = self._scheduled(method)
            elif self.recipe.framework == "deepspeed" and method.kind in ("powersgd", "qsgd"):
                raise ValueError(f"{method.name} is a DDP hook, and cannot run under DeepSpeed")

    def _scheduled(self, method: Method) -> Method:
        if method.kind == "powersgd" or self.recipe.framework == "deepspeed":
            raise ValueError(f"{method.name}: local steps run with neither PowerSGD nor DeepSpeed")
        schedule = Schedule.from_options(self.local | method.local, method.name)
        return replace(method, local=asdict(schedule))


def load_experiment(path: str, changes: list[str]) -> Experiment:
    """Read the file and apply `changes`, each like "recipe.steps=10"."""
    document = read_document(path)
    for change in changes:
        name, _, value = change.partition("=")
        *parents, key = name.split(".")
        place = document
        for parent in parents:
            place = place.setdefault(parent, {}) if isinstance(place, dict) else None
        if not value or not isinstance(place, dict):
            raise ValueError(f"{path}: cannot set {change!r}; write it like recipe.steps=10")
        place[key] = yaml.safe_load(value)
    return Experiment.from_options(document, path)
