"""Strict YAML that remembers its lines.

A scalar stays text until its setting says what it should be, so `no` is a word and a password of
digits keeps its zeros. No message here quotes the document, which may hold secrets.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from streamfdr.errors import ConfigError

MAX_BYTES = 1 << 20
MAX_DEPTH = 64
MAX_VALUES = 1 << 20  # with aliases written out: a few lines of them can stand for billions
NULLS = ("", "~", "null", "Null", "NULL")
QUOTE_IT = "If it is part of a value, put the value in single quotes."

# What PyYAML says, and what to do about it.
REMEDIES = {
    "'\\t'": "a tab stands where YAML wants spaces. Replace it with spaces.",
    "cannot start any token": f"YAML allows no value to begin with that character. {QUOTE_IT}",
    "mapping values are not": "a colon is out of place. Check that this line and the one above "
    f"are indented rightly, and that each name ends in a colon and a space. {QUOTE_IT}",
    "expected ':'": "a name lacks its colon. Write `name: value`, with a space after the colon.",
    "escape": "a backslash in double quotes begins an escape. Use single quotes.",
    "quoted scalar": "a quote is never closed. Close it.",
    "flow": "a bracket or a comma is missing. Inside brackets, put ${NAME} in quotes.",
    "block": "this line does not line up with those above it, or has text after a closing "
    "quote. Indent the settings of one block alike.",
}


class Text(str):
    """A scalar as it was written."""


class Block(dict[str, Any]):
    """A mapping, with the line of each key."""

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}


def load(text: str, source: str) -> Any:
    """Read one document into `Block`s, lists, `Text`s and Nones."""
    if len(text) > MAX_BYTES or len(text.encode(errors="replace")) > MAX_BYTES:
        raise ConfigError(
            f"{source} is over the limit of 1 MiB for a config. Is it the right file?"
        )
    # Text copied from a web page often has no-break spaces.
    text = text.removeprefix("\ufeff")
    text = re.sub(r"(?m)^[ \xa0]*([\w.-]+\xa0?:\xa0)?", lambda x: x[0].replace("\xa0", " "), text)
    if fence := re.search(r"(?m)^```", text):
        line = text.count("\n", 0, fence.start()) + 1
        raise ConfigError(f"{source}, line {line}: this is a code fence, and not YAML. Remove it.")
    try:
        return Builder(yaml.parse(text, yaml.SafeLoader), source).document()
    except yaml.MarkedYAMLError as error:
        raise _explain(error, source) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(
            f"{source}, line {line}: there is a control character. Save the file as plain text."
        ) from None
    except (ValueError, OverflowError) as error:
        if isinstance(error, ConfigError):
            raise
        raise ConfigError(f"{source}: an escape names no character. Use single quotes.") from None


def _explain(error: yaml.MarkedYAMLError, source: str) -> ConfigError:
    said = f"{error.context} {error.problem}"
    remedy = next((REMEDIES[sign] for sign in REMEDIES if sign in said), None)
    began_earlier = any(sign in said for sign in ("simple key", "quoted scalar", "flow"))
    mark = (error.context_mark if began_earlier else None) or error.problem_mark
    line = mark.line + 1 if mark else 1
    return ConfigError(f"{source}, line {line}: {remedy or f'this is not YAML. {QUOTE_IT}'}")


class Builder:
    def __init__(self, events: Iterator[Any], source: str) -> None:
        self.events = events
        self.source = source
        self.anchors: dict[str, tuple[Any, int]] = {}  # the value, and how many it holds
        self.values = 0

    def error(self, event: Any, message: str) -> ConfigError:
        return ConfigError(f"{self.source}, line {event.start_mark.line + 1}: {message}")

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                value = self.node(event, 0)
                if found is not None and value is not None:
                    raise self.error(event, "a second document begins. Remove the `---` above.")
                found = value if found is None else found
        return found

    def node(self, event: Any, depth: int) -> Any:
        before = self.values
        self.values += 1
        if depth > MAX_DEPTH:
            raise self.error(event, f"this is nested past the limit of {MAX_DEPTH} levels.")
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self.error(event, f"`!` begins a YAML tag, and we read none. {QUOTE_IT}")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = self.scalar(event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.node(item, depth + 1) for item in self.members()]
        else:
            value = self.block(depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - before
        return value

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise self.error(event, f"`*` begins an alias, and this one has no anchor. {QUOTE_IT}")
        value, size = self.anchors[event.anchor]
        self.values += size
        if self.values > MAX_VALUES:
            raise self.error(event, f"aliases expand past the limit of {MAX_VALUES:,} values.")
        return value

    def scalar(self, event: Any) -> Text | None:
        if event.style or event.tag:
            return Text(event.value)
        value = event.value.strip("\xa0 ")
        if re.fullmatch("[“”„‘’].*[“”‘’]", value):
            raise self.error(event, "these are typographic quotes. Use straight ones, or none.")
        if event.anchor and not value:
            raise self.error(event, f"`&` begins an anchor, and this one has no value. {QUOTE_IT}")
        return None if value in NULLS else Text(value)

    def block(self, depth: int) -> Block:
        block = Block()
        merged = []
        for event in self.members():
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(event, "a name must be plain text. Look for a doubled bracket.")
            key = str(self.scalar(event) or event.value)
            value = self.node(next(self.events), depth)
            if key == "<<" and not event.style:
                merged += value if isinstance(value, list) else [value]
                if not all(isinstance(other, Block) for other in merged):
                    raise self.error(event, "`<<` needs the alias of a block of settings.")
            elif key in block:
                raise self.error(
                    event, f"{mention(key)} is already set on line {block.lines[key]}. Keep one."
                )
            else:
                block[key] = value
                block.lines[key] = event.start_mark.line + 1 if event.start_mark else 1
        for other in merged:
            for key in other:
                block.setdefault(key, other[key])
                block.lines.setdefault(key, other.lines[key])
        return block


def mention(key: str) -> str:
    """Quote a name, but not what follows it: `password:x` with no space is one name to YAML."""
    name = re.split(r"[^\w.-]", key, maxsplit=1)[0][:60]
    return f"`{name}`" if name == key else f"`{name}…`"
