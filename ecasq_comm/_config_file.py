"""Reads a YAML or JSON file, as people save them, into dicts, lists, strings and None.

One parser serves both, since JSON is nearly a subset of YAML. Only the parser's events are used:
no constructor runs, so no tag can run code, and scalars stay text, because YAML 1.1 would read
`010` as 8 and `1e3` as a string. Each option's own check gives the text its type.
"""

import codecs
import re
from collections.abc import Iterator
from typing import Any

import yaml

# A large DeepSpeed config has some 10 KiB, 6 levels and 500 entries.
MAX_BYTES = 1 << 20
MAX_DEPTH = 32
MAX_NODES = 10_000  # keys and values, with an alias counted as all that it stands for

_STANDARD_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")
}
_NULLS = ("", "~", "null", "Null", "NULL", "None")
_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Without a mark, the zero bytes of the first characters tell the encoding.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
# What editors and word processors leave behind.
_PLAIN = str.maketrans(
    dict.fromkeys("\t\xa0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | {"\r": "\n"}
)
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*"?|#.*)|//.*|/\*(?s:.*?)(?:\*/|\Z)')


def read_document(path: str) -> Any:
    """The file's one document, or None if it has only comments. A ValueError names the file."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"a config file may have at most {MAX_BYTES} bytes")
        text = _decode(data)
        if not text.strip():
            raise ValueError("the file is empty, as a failed copy leaves it; {} means the defaults")
        return _Builder(_without_json_comments(text)).document()
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise ValueError(f"{path}: {line}not valid YAML or JSON: {error.problem}") from None
    except yaml.YAMLError:
        raise ValueError(f"{path}: not a text file: it holds control characters") from None
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(data: bytes) -> str:
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    marked = (name for mark, name in _MARKS if data.startswith(mark))
    # Options are ASCII, so a legacy code page can only show in a comment, and needs no guess.
    text = data.decode(next(marked, _ZEROS.get(zeros, "utf-8")), errors="replace")
    return text.replace("\r\n", "\n").translate(_PLAIN).rstrip("\0")


def _without_json_comments(text: str) -> str:
    """Blank the // and /* */ comments that DeepSpeed allows in JSON, keeping line numbers."""
    if not text.lstrip().startswith(("{", "//", "/*")):
        return text
    return _STRING_OR_COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)


class _Builder:
    def __init__(self, text: str) -> None:
        self._events: Iterator[Any] = yaml.parse(text, yaml.BaseLoader)
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._nodes = 0

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._node(event, depth=1)
                if found is not None and value is not None:
                    raise _fault(event, "a second document begins; a config file holds one")
                found = value if found is None else found
        return found

    def _node(self, event: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise _fault(event, f"a config may be nested at most {MAX_DEPTH} levels deep")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise _fault(event, f"the alias *{event.anchor} names no finished anchor")
            value, nodes = self._anchors[event.anchor]
            self._count(event, nodes)
            return value
        if event.tag not in _STANDARD_TAGS:
            raise _fault(event, f"the tag {event.tag!r} is not allowed")
        before = self._nodes
        self._count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._node(item, depth + 1) for item in self._children()]
        else:
            value = self._mapping(depth)
        if event.anchor:
            self._anchors[event.anchor] = value, self._nodes - before
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for event in self._children():
            key = self._node(event, depth + 1)
            if not isinstance(key, str):
                raise _fault(event, "a key must be a word")
            key = key.strip()
            if key in entries:
                raise _fault(event, f"the key {key!r} is repeated; keep one")
            entries[key] = self._node(next(self._events), depth + 1)
        merged = entries.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise ValueError("'<<' merges only mappings")
            entries = defaults | entries
        return entries

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _count(self, event: Any, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > MAX_NODES:
            limit = f"at most {MAX_NODES} keys and values, with its aliases expanded"
            raise _fault(event, f"a config may have {limit}")


def _fault(event: Any, problem: str) -> ValueError:
    return ValueError(f"line {event.start_mark.line + 1}: {problem}")
