"""What a record's schema says about the values at a policy's paths, the same in every format.

A writer fills in a field that its producer left out. Avro's and Connect's write the field's
default, and proto3 cannot tell 0 from nothing. A p-value or a variance of 0 is the strongest
evidence that there is, so a 0 that may stand for no value is read as absent. This holds for every
field of the layout but names and features, whose zeros claim nothing.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from streamfdr.codec.layout import Layout, column
from streamfdr.config.settings import Policy, Skip

_ZERO_IS_A_VALUE = ("id", "family", "batch", "features")
# These are chosen before any result is in, so a default may stand for them.
_SETTINGS = (
    *("type", "family", "batch", "weight", "lag", "deadline"),
    *("planned", "share", "side", "final", "better"),
)
_ZEROS = (0, "0", "0.0")
ROUNDED_ZERO = "a 0 that was rounded"  # in a document, in place of such a p-value
_NO_CHOICE = re.compile(r"unspecified$|(^|_)(unset|not_set|unknown|undefined)$")
_BY_DEFAULT = "it is the schema's default, which a writer gives for no value. Make the default null"
_CAUSES = {
    "json": _BY_DEFAULT + ", or set Connect's `replace.null.with.default` to false",
    "avro": _BY_DEFAULT,
    "protobuf": "proto3 cannot tell it from a field that is not set. Declare the field `optional`",
}


class Paths:
    """A policy's paths, by what their values are used for. Old names are among them."""

    def __init__(self, policy: Policy, layout: Layout) -> None:
        def of(names: Iterable[str]) -> list[str]:
            paths = [path for name in names for path in layout.paths.get(name, ())]
            return paths + [layout.old_names[x] for x in paths if x in layout.old_names]

        skip = policy.rules.skip or Skip()
        self.old_names, self.compared = layout.old_names, skip.when
        self.read = of(layout.paths)
        self.named = list(dict.fromkeys([*self.read, layout.note, *skip.without, *skip.when]))
        self.copied = policy.passthrough
        self.required = skip.without
        self.claims = of(name for name in layout.paths if name not in _ZERO_IS_A_VALUE)
        self.names = of(_ZERO_IS_A_VALUE)
        self.families = of(["family"])
        self.numbers = [*self.claims, *of(["features"])]
        self.p_values = of(["value"]) if layout.procedure.value_field == "p_value" else []
        # A `passthrough` may be added within an epoch, so it must not change what `skip` finds.
        harmless = {*self.copied, *skip.when, *self.names}
        self.with_zeros = harmless - {*self.claims, *layout.ignored, *skip.without}
        self.with_defaults = {*self.with_zeros, *of(_SETTINGS)} - {*of(["id"]), *skip.without}


class Edit(NamedTuple):
    """A change to the value at one place in documents. An absent value is passed as None."""

    keys: Sequence[str]  # lists on the way are passed through, as a bundle may have them
    change: Callable[[Any], Any]
    source: str | None = None  # the key to take the value from, if it is not the last of `keys`

    def apply(self, documents: list[Any]) -> None:
        *parents, key = self.keys
        for parent in parents:
            inner = (document.get(parent) for document in documents)
            items = (item for x in inner for item in (x if isinstance(x, list) else (x,)))
            documents = [item for item in items if isinstance(item, dict)]
        for document in documents:
            if (value := self.change(document.get(self.source or key))) is not document.get(key):
                document[key] = value


class Meaning:
    """What one schema means for one policy."""

    def __init__(self) -> None:
        self.edits: list[Edit] = []
        self.unsure: list[str] = []  # the paths at which a 0 is read as absent
        self.encrypted: list[str] = []

    def doubt_zero(self, path: str, keys: Sequence[str], absent: str | None) -> None:
        """Read a 0 at this path as `absent`, which is None or empty text."""
        self.unsure.append(path)
        self.edits.append(Edit(keys, lambda value: absent if value in _ZEROS else value))

    def read_symbols(
        self, paths: Paths, path: str, enum: str, symbols: Sequence[str], default: str | None
    ) -> None:
        """Read an enum's `SIDE_HIGH` as `high`. What `skip` compares keeps its spelling."""
        keys, kept = path.split("."), paths.compared.get(path, ())
        words = {x: _word(x, enum, keys[-1]) for x in symbols if x not in kept}
        if path in paths.names or path not in paths.claims:  # a name must keep its spelling too
            words = {x: None for x, word in words.items() if word is None}

        def word(value: Any) -> Any:
            value = default if value is None else value
            return words.get(value, value) if isinstance(value, str) else value

        self.edits.append(Edit(keys, each(word)))

    def apply(self, documents: list[dict[str, Any]]) -> list[dict[str, Any]]:
        for edit in self.edits:
            edit.apply(documents)
        return documents

    def note_on_zeros(self, document: dict[str, Any], format: str) -> str:
        """What to add to the message about a value that this document lacks."""
        found = {path: column(document, path) for path in self.unsure}
        absent = " or ".join(
            f"`{path}`"
            for path, x in found.items()
            if x in (None, "") or (isinstance(x, list) and (None in x or "" in x))
        )
        return absent and f" A 0 in {absent} counts as absent, because {_CAUSES[format]}."


def is_zero(default: Any) -> bool:
    return default in _ZEROS and not isinstance(default, bool)


def each(change: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`change`, for a value or for each value in a bundle's column."""
    return lambda value: list(map(change, value)) if isinstance(value, list) else change(value)


mark_rounded_zeros = each(lambda value: ROUNDED_ZERO if value in (0, "0.00", "0.000") else value)


def _word(symbol: str, *prefixes: str) -> str | None:
    """In lower case, without its enum's or its field's name. None if it stands for no choice."""
    word = symbol.lower()
    if _NO_CHOICE.search(word):
        return None
    names = {prefix.replace("_", "").lower() for prefix in prefixes}
    for at, letter in enumerate(word):
        if letter == "_" and word[:at].replace("_", "") in names:
            return word[at + 1 :]
    return word
