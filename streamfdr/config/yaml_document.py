"""Parses YAML into plain data, and remembers the line of each setting for error messages.

A scalar stays text until its setting's type is known, so `no` is a word and a password of digits
keeps its zeros. PyYAML's messages are never shown: they quote the line, which may hold a secret.
"""

import re
from typing import Any

import yaml

from streamfdr.config.document import MAX_BYTES, MAX_DEPTH, TOO_DEEP, KeyPath, Text, quote_key
from streamfdr.errors import ConfigError

MAX_VALUES = 1 << 20  # counting what aliases expand to, which can be billions of values
NULLS = ("", "~", "null", "Null", "NULL")
QUOTE_IT = "If it is part of a value, put the value in single quotes."

# Words in PyYAML's message, and what we say instead.
REMEDIES = {
    "'\\t'": "there is a tab where YAML needs spaces. Replace it with spaces.",
    "cannot start any token": f"YAML allows no value to begin with that character. {QUOTE_IT}",
    "mapping values are not": "a colon is out of place. Check that this line and the one above "
    f"are indented correctly, and that each name ends in a colon and a space. {QUOTE_IT}",
    "expected ':'": "a name lacks its colon. Write `name: value`, with a space after the colon.",
    "escape": "a backslash in double quotes begins an escape. Use single quotes.",
    "quoted scalar": "a quote is never closed. Close it.",
    "flow": "a bracket or a comma is missing. Inside brackets, put ${NAME} in quotes.",
    "block": "this line does not line up with those above it, or has text after a closing "
    "quote. Indent the settings of one block alike.",
}


class Document:
    """A YAML document as dicts, lists, `Text`s and Nones in `data`, with each setting's line."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        self._lines: dict[KeyPath, int] = {}
        if len(text) > MAX_BYTES or len(text.encode(errors="replace")) > MAX_BYTES:
            raise self.error((), "this is over the limit of 1 MiB. Is it the right file?")
        try:
            root = self._compose(text)
            self.data = None if root is None else self._data(root, (), 0)
        except _Refused as error:
            raise self._error_on(error.line, str(error)) from None

    def error(self, path: KeyPath, message: str) -> ConfigError:
        """An error on the line of a setting or, if that is absent, of the block around it."""
        while path and path not in self._lines:
            path = path[:-1]
        return self._error_on(self._lines.get(path), message)

    def _error_on(self, line: int | None, message: str) -> ConfigError:
        return ConfigError(f"{self.source}{f', line {line}' if line else ''}: {message}")

    def _compose(self, text: str) -> yaml.Node | None:
        text = text.removeprefix("\ufeff")
        # Text copied from a web page often has no-break spaces, and a code fence.
        indent_and_name = r"(?m)^[ \xa0]*([\w.-]+\xa0?:\xa0)?"
        text = re.sub(indent_and_name, lambda match: match[0].replace("\xa0", " "), text)
        if fence := re.search(r"(?m)^```", text):
            line = text.count("\n", 0, fence.start()) + 1
            raise self._error_on(line, "this is a code fence, and not YAML. Remove it.")
        try:
            roots = [root for root in yaml.compose_all(text, _Loader) if not _is_null(root)]
        except yaml.MarkedYAMLError as error:
            raise _explain(error) from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            message = "there is a control character. Save the file as plain text."
            raise self._error_on(line, message) from None
        except (ValueError, OverflowError):
            raise self.error((), "an escape names no character. Use single quotes.") from None
        except RecursionError:
            raise self.error((), TOO_DEEP) from None
        if len(roots) > 1:
            raise _Refused(roots[1].start_mark, "a second document begins. Remove the `---` above.")
        return roots[0] if roots else None

    def _data(self, node: yaml.Node, path: KeyPath, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise _Refused(node.start_mark, TOO_DEEP)
        if isinstance(node, yaml.ScalarNode):
            return None if _is_null(node) else Text(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self._data(item, path, depth + 1) for item in node.value]
        block = {}
        for key, value in node.value:
            self._lines[*path, key.value] = key.start_mark.line + 1
            block[key.value] = self._data(value, (*path, key.value), depth + 1)
        return block


class _Refused(Exception):
    """A problem at a place in the YAML. `Document` adds the name of the file."""

    def __init__(self, mark: Any, message: str) -> None:
        super().__init__(message)
        self.line: int = mark.line + 1 if mark else 1


class _Loader(yaml.BaseLoader):
    """PyYAML's composer, made to refuse tags and repeated keys, bound aliases, and apply `<<`."""

    def __init__(self, stream: str) -> None:
        super().__init__(stream)
        self._values = 0
        self._anchor_sizes: dict[str, int] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()  # type: ignore[no-untyped-call]
        mark, before = event.start_mark, self._values
        self._values += 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchor_sizes:
                raise _Refused(mark, f"`*` begins an alias, and this one has no anchor. {QUOTE_IT}")
            self._values += self._anchor_sizes[event.anchor]
            if self._values > MAX_VALUES:
                raise _Refused(mark, f"aliases expand past the limit of {MAX_VALUES:,} values.")
            return super().compose_node(parent, index)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise _Refused(mark, f"`!` begins a YAML tag, and tags are not supported. {QUOTE_IT}")
        if isinstance(event, yaml.ScalarEvent) and not event.style:
            _tidy_unquoted(event)
        # YAML lets an anchor be redefined, but PyYAML does not.
        self.anchors.pop(event.anchor, None)
        self._anchor_sizes.pop(event.anchor, None)
        node = super().compose_node(parent, index)
        if isinstance(node, yaml.MappingNode):
            node.value = _merged_pairs(node)
        if event.anchor:
            self._anchor_sizes[event.anchor] = self._values - before
        return node


def _tidy_unquoted(event: Any) -> None:
    if event.tag:  # `!!str` has the effect of quotes
        event.style = "'"
        return
    event.value = event.value.strip("\xa0 ")
    mark = event.start_mark
    if re.fullmatch("[“”„‘’].*[“”‘’]", event.value):
        raise _Refused(mark, "these are typographic quotes. Use straight ones, or none.")
    if event.anchor and not event.value:
        raise _Refused(mark, f"`&` begins an anchor, and this one has no value. {QUOTE_IT}")


def _merged_pairs(node: yaml.MappingNode) -> list[tuple[yaml.Node, yaml.Node]]:
    """A mapping's own keys and values, and then those from `<<` that it does not override."""
    pairs: dict[str, tuple[yaml.Node, yaml.Node]] = {}
    inherited = []
    for number, (key, value) in enumerate(node.value):
        mark = key.start_mark
        if number and node.flow_style and _lacks_colon(key, value):  # it may be part of a password
            raise _Refused(mark, f"inside brackets, a comma ends a value. {QUOTE_IT}")
        if not isinstance(key, yaml.ScalarNode):
            raise _Refused(mark, "a name must be plain text. Look for a doubled bracket.")
        if key.value == "<<" and not key.style:
            for other in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                if not isinstance(other, yaml.MappingNode):
                    raise _Refused(mark, "`<<` needs the alias of a block of settings.")
                inherited += other.value
        elif key.value in pairs:
            first = pairs[key.value][0].start_mark.line + 1
            raise _Refused(
                mark, f"{quote_key(key.value)} is already set on line {first}. Keep one."
            )
        else:
            pairs[key.value] = key, value
    for key, value in inherited:
        pairs.setdefault(key.value, (key, value))
    return list(pairs.values())


def _lacks_colon(key: Any, value: Any) -> bool:
    following = key.end_mark.buffer[key.end_mark.pointer : value.start_mark.pointer]
    return value.start_mark.pointer >= key.end_mark.pointer and not following.strip()


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.style and node.value in NULLS


def _explain(error: yaml.MarkedYAMLError) -> _Refused:
    said = f"{error.context} {error.problem}"
    remedy = next((REMEDIES[words] for words in REMEDIES if words in said), None)
    began_earlier = any(words in said for words in ("simple key", "quoted scalar", "flow"))
    mark = (error.context_mark if began_earlier else None) or error.problem_mark
    return _Refused(mark, remedy or f"this is not YAML. {QUOTE_IT}")
