"""Text helpers for every layer: quoting a value in a message, and suggesting a name."""

import difflib
import json
from collections.abc import Iterable
from typing import Any

MAX_QUOTED = 60  # characters


def quote(value: Any) -> str:
    """Render a user's value for a message, on one line and cut to a readable length."""
    return _shortened(repr(value))


def quote_json(value: Any) -> str:
    """Like `quote`, but spelt as in the JSON event that the value came from."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return _shortened(json.dumps(value[:MAX_QUOTED] if isinstance(value, str) else value))


def _shortened(text: str) -> str:
    return text if len(text) <= MAX_QUOTED else f"{text[: MAX_QUOTED - 3]}..."


def closest(name: Any, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name most like `name`, ignoring case, or None if none is `cutoff` alike."""
    by_spelling = {other.lower()[:MAX_QUOTED]: other for other in known}
    matches = difflib.get_close_matches(str(name).lower()[:MAX_QUOTED], by_spelling, 1, cutoff)
    return by_spelling[matches[0]] if matches else None


def did_you_mean(name: Any, known: Iterable[str]) -> str:
    """A sentence to append to a message, with its leading space; empty if no name is close."""
    match = closest(name, known)
    return "" if match is None else f" Did you mean {quote(match)}?"
