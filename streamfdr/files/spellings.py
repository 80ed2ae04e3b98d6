"""Warns of a family or batch name that appears under two spellings.

Names are compared exactly, as on a topic, so each spelling gets its own wealth. Merging them would
be a guess, and a file would then be decided differently from the same events on a topic.
"""

import unicodedata

from streamfdr.codec.layout import find
from streamfdr.events import MAX_NAME_BYTES
from streamfdr.files.rows import Row

MAX_NAMES = 10_000  # later names are not checked, which bounds the memory


class SpellingCheck:
    """Finds two names in a column that differ only in case, spacing, Unicode form or end dots."""

    def __init__(self, role: str, column: str) -> None:
        self._role = role
        self._column = column
        self._names: set[str] = set()
        self._by_normalised: dict[str, str] = {}
        self.warning: str | None = None

    def add(self, row: Row) -> None:
        name = find(row.event, self._column)
        if type(name) is not str or name in self._names or len(name) > MAX_NAME_BYTES:
            return
        if self.warning or len(self._names) == MAX_NAMES:
            return
        self._names.add(name)
        normalised = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if (other := self._by_normalised.setdefault(normalised, name)) != name:
            self.warning = (
                f"The {self._role} {name[:60]!a} on line {row.line} is not the {self._role} "
                f"{other[:60]!a}. If they are the same, spell them alike."
            )
