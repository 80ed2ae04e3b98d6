"""Noticing one family or batch under two spellings.

Names are compared exactly, as on a topic, so each spelling gets wealth of its own. Merging them
would be a guess, and would part a file from the same events sent by a producer.
"""

import unicodedata

from streamfdr.codec.layout import find
from streamfdr.events import MAX_NAME_BYTES
from streamfdr.files.rows import Row

WATCHED = 10_000  # names


class Spellings:
    def __init__(self, role: str, column: str) -> None:
        self._role = role
        self._column = column
        self._names: set[str] = set()
        self._by_gist: dict[str, str] = {}
        self.warning: str | None = None

    def see(self, row: Row) -> None:
        name = find(row.event, self._column)
        if type(name) is not str or name in self._names or len(name) > MAX_NAME_BYTES:
            return
        if self.warning or len(self._names) == WATCHED:
            return
        self._names.add(name)
        gist = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if (other := self._by_gist.setdefault(gist, name)) != name:
            self.warning = (
                f"The {self._role} {name[:60]!a} on line {row.line} is not the {self._role} "
                f"{other[:60]!a}. If they are one, spell them alike."
            )
