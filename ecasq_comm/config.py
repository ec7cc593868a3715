"""The options, and how each is checked. Imports no torch."""

import os
import re
import reprlib
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, dataclass, field, fields
from decimal import Decimal, InvalidOperation
from difflib import get_close_matches
from typing import Any, TypeVar

from . import backends
from ._config_file import read_document
from .backends.margins import CODERS, MAX_BITS, MIN_BITS

__all__ = ["Config", "load_config"]

EXCHANGES = ("auto", "all_gather", "two_hop", "hierarchical")
SECTION = "ecasq"

# Takes a value as a file or a caller spelt it and returns it clean. Its ValueError completes
# the sentence "'key' ...".
Check = Callable[[Any], Any]
_OptionsT = TypeVar("_OptionsT", bound="Options")

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ,'\u2019]\d{3})+(\.0*)?")
_RADIX = re.compile(r"\+?0(x[0-9a-f_]{1,32}|o[0-7_]{1,32}|b[01_]{1,80})")
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True)
_SWITCHES |= dict.fromkeys(("false", "no", "off", "0"), False)


def _nearest(word: object, choices: Collection[str]) -> str:
    close = get_close_matches(str(word)[:100].lower(), choices, n=1, cutoff=0.5)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return f"{hint}(valid: {', '.join(choices)})"


def _decimal(value: Any, whole: bool) -> Decimal:
    """The number that `value` spells, exactly, or NaN. A leading zero does not mean octal."""
    if hasattr(value, "item") and getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | str | Decimal):
        return Decimal("nan")
    if not isinstance(value, str):
        return Decimal(value)
    text = unicodedata.normalize("NFKC", value).strip().lower().replace("\u2212", "-")
    try:
        if _RADIX.fullmatch(text):
            return Decimal(int(text, 0))
        # A comma groups thousands in a count, and is the decimal mark anywhere else.
        if whole and _GROUPED.fullmatch(text):
            return Decimal(re.sub("[ ,'\u2019]", "", text))
        return Decimal(text.replace(",", "."))
    except (InvalidOperation, ValueError):
        return Decimal("nan")


def number(low: float, high: float, whole: bool = False) -> Check:
    """A number from `low` to `high`: an int if `whole`, else a float."""

    def check(value: Any) -> float:
        wanted = f"must be a {'whole ' if whole else ''}number from {low} to {high}"
        exact = _decimal(value, whole)
        if exact.is_nan():
            raise ValueError(f"{wanted}, not {reprlib.repr(value)}")
        if not low <= exact <= high:
            nearest = low if exact < low else high
        elif whole and exact != round(exact):
            nearest = round(exact)
        else:
            return int(exact) if whole else float(exact)
        raise ValueError(f"{wanted}, not {reprlib.repr(value)}; the nearest valid is {nearest}")

    return check


def choice(*choices: str) -> Check:
    """One of a few words, in any letter case."""

    def check(value: Any) -> str:
        if isinstance(value, str) and value.strip().lower() in choices:
            return value.strip().lower()
        raise ValueError(f"cannot be {reprlib.repr(value)}; {_nearest(value, choices)}")

    return check


def switch(value: Any) -> bool:
    """True or false, in any of YAML's spellings."""
    word = str(value).strip().lower()
    if word not in _SWITCHES:
        raise ValueError(f"must be true or false, not {reprlib.repr(value)}")
    return _SWITCHES[word]


def optional(check: Check) -> Check:
    """Nothing, or what `check` takes."""
    return lambda value: None if value is None else check(value)


def option(check: Check, default: Any = MISSING) -> Any:
    """A field of an `Options` dataclass."""
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True)
class Options:
    """A dataclass whose fields, each an `option`, are checked and cleaned as it is made."""

    def __post_init__(self) -> None:
        for each in fields(self):
            try:
                value = each.metadata["check"](getattr(self, each.name))
            except ValueError as error:
                raise ValueError(f"option {each.name!r} {error}") from None
            object.__setattr__(self, each.name, value)

    @classmethod
    def from_options(
        cls: type[_OptionsT], mapping: Mapping[str, Any], source: str | None = None
    ) -> _OptionsT:
        """Build from a mapping. A ValueError names `source`, the key and the nearest choice."""
        names = [each.name for each in fields(cls)]
        try:
            if not isinstance(mapping, Mapping):
                found = reprlib.repr(mapping)
                raise ValueError(f"expected options as 'key: value' pairs, not {found}")
            for key in mapping:
                if key not in names:
                    raise ValueError(f"unknown option {reprlib.repr(key)}; {_nearest(key, names)}")
            for each in fields(cls):
                if each.default is MISSING and each.name not in mapping:
                    raise ValueError(f"option {each.name!r} is missing")
            return cls(**mapping)
        except ValueError as error:
            raise ValueError(f"{source}: {error}" if source else str(error)) from None


check_bits = number(MIN_BITS, MAX_BITS)


@dataclass(frozen=True)
class Config(Options):
    """Every option of a compressed exchange. docs/options.md describes them."""

    bits: float = option(check_bits, 4.0)
    seed: int = option(number(0, 2**64 - 1, whole=True), 0)
    backend: str = option(choice(*backends.NAMES), "auto")
    exchange: str = option(choice(*EXCHANGES), "auto")
    warmup_steps: int = option(number(0, 2**63 - 1, whole=True), 0)
    paired_rounding: bool = option(switch, True)
    time_sharing: bool = option(switch, True)
    refine: bool = option(switch, True)
    cache_lambda: bool = option(switch, True)
    ranks_per_node: int | None = option(optional(number(1, 2**31 - 1, whole=True)), None)
    coder: str = option(choice(*CODERS), "auto")
    weight_bits: float | None = option(optional(check_bits), None)


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read options from a YAML or JSON file: its top level, or its "ecasq" entry if it has one.

    Raises OSError if the file cannot be read, and ValueError if what it holds is wrong.
    """
    source = os.fspath(path)
    document = read_document(source)
    if isinstance(document, dict) and SECTION in document:
        # An option that slipped out of the entry would be ignored. A seed or a back end out
        # there may well be some other tool's.
        for each in fields(Config):
            if each.name in document and each.name not in ("seed", "backend"):
                raise ValueError(f"{source}: option {each.name!r} belongs inside {SECTION!r}")
        document = document[SECTION]
    return Config.from_options({} if document is None else document, source)
