"""Notices names that differ only in their case, spacing or the like."""

import unicodedata
from collections.abc import Sequence
from typing import Any

from streamfdr.events import MAX_NAME_BYTES
from streamfdr.files.chunk import Chunk

WATCHED = 10_000  # names


class Spellings:
    """Notices one family, batch or id under two spellings.

    Names are compared exactly, as on a topic, so each spelling gets wealth of its own. Merging
    them would be a guess, and would part a file from the same events sent by a producer.
    """

    def __init__(self, role: str) -> None:
        self._role = role
        self._by_gist: dict[str, str] = {}
        self._seen: set[str] = set()
        self._warnings: list[str] = []

    def add(self, names: list[Any], lines: Sequence[int]) -> None:
        if self._warnings or len(self._by_gist) >= WATCHED:
            return
        for name in dict.fromkeys([x for x in names if type(x) is str]):
            if name in self._seen or len(name) > MAX_NAME_BYTES:
                continue
            self._seen.add(name)
            parts = unicodedata.normalize("NFKC", name).casefold().split("/")  # of a joined id
            gist = "/".join(" ".join(part.split()).rstrip(".") for part in parts)
            if (other := self._by_gist.setdefault(gist, name)) != name:
                self._warnings.append(
                    f"The {self._role} {name[:60]!a} on line {lines[names.index(name)]} is "
                    f"not the {self._role} {other[:60]!a}. If they are one, spell them alike."
                )
                return

    def warnings(self) -> list[str]:
        return self._warnings


class SpellingCheck:
    """Watches the spellings in one column."""

    def __init__(self, role: str, column: str) -> None:
        self._spellings, self._column = Spellings(role), column

    def add(self, chunk: Chunk) -> None:
        self._spellings.add(chunk.column(self._column), chunk.lines)

    def warnings(self) -> list[str]:
        return self._spellings.warnings()
