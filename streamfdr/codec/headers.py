"""Which of a record's headers its answers copy."""

import fnmatch
import re
from collections.abc import Sequence
from itertools import chain
from operator import itemgetter

from streamfdr.events import SCHEMA_ID_HEADER, Headers


class HeaderFilter:
    """Applies `copy_headers`. The value's schema id is never copied: an answer has another."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._all = "*" in patterns
        self._patterns = list(map(_compile, patterns))

    def apply(self, column: list[Headers | None]) -> list[Headers | None]:
        if not any(column):
            return column
        names = set(map(itemgetter(0), chain.from_iterable(filter(None, column))))
        copied = set(filter(self._copies, names))
        if copied == names:
            return column
        return [[pair for pair in own or () if pair[0] in copied] or None for own in column]

    def _copies(self, name: str) -> bool:
        if name == SCHEMA_ID_HEADER:
            return False
        return self._all or any(pattern.match(name) for pattern in self._patterns)


def _compile(pattern: str) -> re.Pattern[str]:
    """Only `*` is special."""
    return re.compile(fnmatch.translate(re.sub(r"[?\[]", r"[\g<0>]", pattern)))
